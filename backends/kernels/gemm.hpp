// The product of two matrices. All of the kernels' heavy arithmetic is in its one tile.
#pragma once

#include "matrix.hpp"
#include "threads.hpp"

namespace kernels {

// The rows that the next product will read. Each tile fetches a few of their lines, so that memory
// and arithmetic overlap. BLAS copies a panel and then multiplies it, and so they take turns.
struct Prefetch {
  const char* row = nullptr;
  Index rows = 0, row_bytes = 0, step_bytes = 0, offset = 0;

  Index lines() const { return rows * ceil_divide(row_bytes, CACHE_LINE); }

  void fetch(Index count) {
    for (; count > 0 && rows > 0; --count) {
      __builtin_prefetch(row + offset, 0, 2);
      if ((offset += CACHE_LINE) >= row_bytes && --rows) row += step_bytes, offset = 0;
    }
  }
};

// C = A B, for operands that are in cache. A may have any steps. The rows of B and C have a step
// of 1, and those of B must be readable to the end of their last vector.
template <class T> struct Gemm {
  View<T> c, a, b;
  bool adds = false;      // whether C += A B
  bool is_lower = false;  // whether entries above the diagonal may be left out
  Prefetch next = {};

  // A tile keeps its sums in registers, and leaves a quarter of those to its operands.
  static constexpr int SUMS = REGISTERS * 3 / 4, USUAL_VECTORS = SUMS / 6;
  static constexpr int TERMS = 16;  // that it adds between two prefetches
  static constexpr int most_rows(int vectors) { return std::min(SUMS / vectors, 8) / PARTS<T>; }

  void run() {
    const Index vectors = ceil_divide(c.columns, LANES<T>);
    Index rest = vectors % USUAL_VECTORS;
    if (rest == 1 && vectors > 1 && USUAL_VECTORS == 2) rest = 3;  // one alone would be slow
    if (next.rows) {
      const Index tiles = ceil_divide(c.rows, most_rows(USUAL_VECTORS)) *
                          std::max<Index>(vectors / USUAL_VECTORS / (1 + is_lower), 1);
      lines_at_once = ceil_divide(next.lines(), tiles * std::max<Index>(a.columns / TERMS, 1));
    }
    const Index split = std::min((vectors - rest) * LANES<T>, c.columns);
    if (split) columns<USUAL_VECTORS>(0, split);
    if (rest == 1) columns<1>(split, c.columns);
    if (rest == 2) columns<2>(split, c.columns);
    if (rest == 3) columns<3>(split, c.columns);
  }

  // The rows are cut into groups of nearly equal height.
  template <int VECTORS> void columns(Index from, Index to) {
    constexpr Index MOST = most_rows(VECTORS);
    for (Index i = is_lower ? from : 0, height; i < c.rows; i += height) {
      const Index left = c.rows - i;
      height = left >= 2 * MOST ? MOST : left > MOST ? (left + 1) / 2 : left;
      tiles<MOST, VECTORS>(height, i, from, is_lower ? std::min(to, i + height) : to);
    }
  }

  template <int ROWS, int VECTORS> void tiles(Index height, Index i, Index from, Index to) {
    if constexpr (ROWS > 1)
      if (height < ROWS) return tiles<ROWS - 1, VECTORS>(height, i, from, to);
    for (Index j = from; j < to; j += VECTORS * LANES<T>) tile<ROWS, VECTORS>(i, j);
  }

  // The real and the imaginary part of A each have their own sums, which are joined at the end.
  template <int ROWS, int VECTORS> __attribute__((noinline)) void tile(Index i, Index j) {
    constexpr int P = PARTS<T>;
    const Index a_row = P * a.row_step, a_column = P * a.column_step, b_row = b.row_step;
    const auto* left = reinterpret_cast<const Real<T>*>(a.row(i));
    const T* right = b.data + j;
    Vector<T> sums[ROWS * P][VECTORS] = {};
    const auto add_term = [&]() __attribute__((always_inline)) {
      Vector<T> terms[VECTORS];
#pragma GCC unroll 4
      for (int v = 0; v < VECTORS; ++v) terms[v] = load(right + v * LANES<T>);
#pragma GCC unroll 8
      for (int r = 0; r < ROWS * P; ++r)
#pragma GCC unroll 4
        for (int v = 0; v < VECTORS; ++v) sums[r][v] += left[r / P * a_row + r % P] * terms[v];
      left += a_column, right += b_row;
    };
    Index depth = a.columns;
    for (; depth >= TERMS && next.rows; depth -= TERMS) {
      next.fetch(lines_at_once);
#pragma GCC unroll 1
      for (int term = 0; term < TERMS; ++term) add_term();
    }
    for (; depth > 0; --depth) add_term();
    const Real<T> sign = a.is_conjugated ? -1 : 1;
    const Index c_row = c.row_step, last_lanes = c.columns - j - (VECTORS - 1) * LANES<T>;
    T* const corner = c.row(i) + j;
    const bool keeps = adds;
    T last[ROWS][LANES<T>];
#pragma GCC unroll 8
    for (int r = 0; r < ROWS; ++r)
#pragma GCC unroll 4
      for (int v = 0; v < VECTORS; ++v) {
        Vector<T> sum = sums[r * P][v];
        if constexpr (P == 2) sum += sign * times_i(sums[r * P + 1][v]);
        T* to = corner + r * c_row + v * LANES<T>;
        if (v == VECTORS - 1 && last_lanes < LANES<T>) store(last[r], sum);
        else store(to, keeps ? sum + load(to) : sum);
      }
    if (last_lanes < LANES<T>)
      store_tail(c.block(i, j + (VECTORS - 1) * LANES<T>, ROWS, last_lanes), last[0]);
  }

  __attribute__((noinline)) void store_tail(const View<T> to, const T* sums) const {
    for (Index j = 0; j < to.columns; ++j)
      for (Index i = 0; i < to.rows; ++i)
        to.row(i)[j] = adds ? to.row(i)[j] + sums[i * LANES<T> + j] : sums[i * LANES<T> + j];
  }

  Index lines_at_once = 0;
};

// The rounding errors of like terms add up, so a longer sum in single precision is taken by halves.
constexpr Index LONGEST_SUM = 4096;

// A B, for matrices of any size. B is a `Matrix`, or some of its rows.
template <class T> Matrix<T> multiply(const View<T>& a, const View<T>& b, int threads) {
  constexpr Index ROWS = 24, DEPTH = 256;
  if (const Index half = b.rows / 2, rest = b.rows - half; IS_SINGLE<T> && b.rows > LONGEST_SUM) {
    auto c = multiply(a.block(0, 0, a.rows, half), b.block(0, 0, half, b.columns), threads);
    add(c, multiply(a.block(0, half, a.rows, rest), b.block(half, 0, rest, b.columns), threads));
    return c;
  }
  Matrix<T> c(a.rows, b.columns);
  const Index width = padded<T>(b.columns);
  threads = threads_for<T>(double(a.rows) * b.rows * width, threads);
  for_ranges(ceil_divide(a.rows, ROWS), threads, [&](Index from, Index to) {
    const Index top = from * ROWS, height = std::min(to * ROWS, a.rows) - top;
    for (Index d = 0; d < b.rows; d += DEPTH) {
      const Index depth = std::min(DEPTH, b.rows - d);
      Gemm<T>{c.block(top, 0, height, width), a.block(top, d, height, depth),
              b.block(d, 0, depth, width), d > 0}
          .run();
    }
  });
  return c;
}

}  // namespace kernels
