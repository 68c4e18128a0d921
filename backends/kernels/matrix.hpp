// A view of a matrix, and a matrix that owns its entries.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#include "vectors.hpp"

namespace kernels {

// Steps are counted in entries. A view may stand for the conjugates of what is stored.
template <class T> struct View {
  T* data;
  Index rows, columns, row_step, column_step = 1;
  bool is_conjugated = false;

  T* row(Index i) const { return data + i * row_step; }
  T& at(Index i, Index j) const { return data[i * row_step + j * column_step]; }

  View block(Index i, Index j, Index height, Index width) const {
    return {&at(i, j), height, width, row_step, column_step, is_conjugated};
  }
  View transpose() const { return {data, columns, rows, column_step, row_step, is_conjugated}; }
  View conjugate() const { return {data, rows, columns, row_step, column_step, !is_conjugated}; }
  View adjoint() const { return transpose().conjugate(); }
};

// Transposes a block of 4 × 4 reals in registers.
template <class R> void transpose_block(const R* from, Index from_step, R* to, Index to_step) {
  typedef R Four __attribute__((vector_size(4 * sizeof(R))));
  Four a, b, c, d;
  std::memcpy(&a, from, sizeof a), std::memcpy(&b, from + from_step, sizeof b);
  std::memcpy(&c, from + 2 * from_step, sizeof c), std::memcpy(&d, from + 3 * from_step, sizeof d);
  const Four e{a[0], b[0], a[2], b[2]}, f{a[1], b[1], a[3], b[3]};
  const Four g{c[0], d[0], c[2], d[2]}, h{c[1], d[1], c[3], d[3]};
  a = Four{e[0], e[1], g[0], g[1]}, b = Four{f[0], f[1], h[0], h[1]};
  c = Four{e[2], e[3], g[2], g[3]}, d = Four{f[2], f[3], h[2], h[3]};
  std::memcpy(to, &a, sizeof a), std::memcpy(to + to_step, &b, sizeof b);
  std::memcpy(to + 2 * to_step, &c, sizeof c), std::memcpy(to + 3 * to_step, &d, sizeof d);
}

template <class S, class T> void copy_entries(const View<S> from, const View<T> to) {
  if (from.columns < from.rows) return copy_entries(from.transpose(), to.transpose());
  constexpr Index STRIP = 64;  // columns: a transposition then reuses each line that it fetches
  for (Index first = 0; first < from.columns; first += STRIP)
    for (Index i = 0; i < from.rows; ++i)
      for (Index j = first, last = std::min(first + STRIP, from.columns); j < last; ++j)
        to.at(i, j) = T(from.is_conjugated ? conj(from.at(i, j)) : from.at(i, j));
}

template <class S, class T> void copy(const View<S> from, const View<T> to) {
  if (from.column_step == 1 && to.column_step == 1 && !(PARTS<T> == 2 && from.is_conjugated)) {
    for (Index i = 0; i < from.rows; ++i) std::copy_n(from.row(i), from.columns, to.row(i));
    return;
  }
  if constexpr (PARTS<T> == 1 && std::is_same_v<S, T>)
    if (from.row_step == 1 && to.column_step == 1 && from.rows >= 4 && from.columns >= 4) {
      // The last block of a row or a column overlaps the one before it.
      for (Index top = 0; top < from.rows; top += 32)
        for (Index j = 0; j < from.columns; j += 4)
          for (Index i = top; i < std::min(top + 32, from.rows); i += 4) {
            const Index row = std::min(i, from.rows - 4), column = std::min(j, from.columns - 4);
            transpose_block(&from.at(row, column), from.column_step, &to.at(row, column),
                            to.row_step);
          }
      return;
    }
  copy_entries(from, to);
}

// Whether rows that lie so many entries apart compete for a few sets of the cache.
template <class T> bool is_aliased(Index step) { return step * sizeof(T) % 512 == 0; }

// Its rows are aligned, and padded with zeros to whole vectors, so loops over them need no tail.
template <class T> class Matrix : public View<T> {
 public:
  Matrix() : View<T>{nullptr, 0, 0, 0} {}

  // The entries start as zeros.
  Matrix(Index rows, Index columns) : View<T>{nullptr, rows, columns, step_for(columns)} {
    const std::size_t bytes = rows * this->row_step * sizeof(T);
    memory.reset(new char[bytes + CACHE_LINE]);
    char* first = memory.get() + -reinterpret_cast<std::uintptr_t>(memory.get()) % CACHE_LINE;
    this->data = static_cast<T*>(std::memset(first, 0, bytes));
  }

  template <class S> explicit Matrix(const View<S>& from) : Matrix(from.rows, from.columns) {
    copy(from, *this);
  }

 private:
  static Index step_for(Index columns) {
    const Index step = padded<T>(columns);
    return is_aliased<T>(step) ? step + CACHE_LINE / sizeof(T) : step;
  }

  std::unique_ptr<char[]> memory;
};

// y += factor x, for rows that are padded.
template <class T> void add_multiple(T* y, T factor, const T* x, Index count) {
  for (Index j = 0; j < count; j += LANES<T>)
    store(y + j, load(y + j) + scaled(load(x + j), factor));
}

template <class T> void add(const Matrix<T>& sum, const Matrix<T>& term, Real<T> factor = 1) {
  for (Index j = 0, end = sum.rows * sum.row_step; j < end; j += LANES<T>)
    store(sum.data + j, load(sum.data + j) + factor * load(term.data + j));
}

template <class T> void scale(T* x, Real<T> factor, Index count) {
  for (Index j = 0; j < count; j += LANES<T>) store(x + j, factor * load(x + j));
}

// Σ conj(x[j]) y[j] for each of some padded rows x. Short runs are added in double precision.
template <int ROWS, class T>
void inner_products(const T* x, Index step, const T* y, Index count, Double<T>* out) {
  constexpr Index RUN = 64 * LANES<T>;
  std::fill_n(out, ROWS, 0);
  for (Index first = 0; first < count; first += RUN) {
    Vector<T> real[ROWS] = {}, imaginary[ROWS] = {};
    for (Index j = first, last = std::min(first + RUN, count); j < last; j += LANES<T>)
      for (int i = 0; i < ROWS; ++i) {
        real[i] += load(x + i * step + j) * load(y + j);
        if constexpr (PARTS<T> == 2) imaginary[i] -= load(x + i * step + j) * times_i(load(y + j));
      }
    for (int i = 0; i < ROWS; ++i)
      if constexpr (PARTS<T> == 1) out[i] += lane_sum(real[i]);
      else out[i] += Double<T>(lane_sum(real[i]), lane_sum(imaginary[i]));
  }
}

// The same for every row of `x`.
template <class T> void inner_products(const View<T>& x, const T* y, Double<T>* out) {
  Index i = 0;
  for (; i + 4 <= x.rows; i += 4) inner_products<4>(x.row(i), x.row_step, y, x.columns, out + i);
  for (; i < x.rows; ++i) inner_products<1>(x.row(i), x.row_step, y, x.columns, out + i);
}

template <class T> double real_inner_product(const T* x, const T* y, Index count) {
  double sum;
  using R = const Real<T>;
  inner_products<1>(reinterpret_cast<R*>(x), 0, reinterpret_cast<R*>(y), count * PARTS<T>, &sum);
  return sum;
}

// Re tr(Aᴴ B).
template <class T> double real_inner_product(const Matrix<T>& a, const Matrix<T>& b) {
  return real_inner_product(a.data, b.data, a.rows * a.row_step);
}

}  // namespace kernels
