// The mode product: a thin matrix times each matrix of a stack.
#pragma once

#include <vector>

#include "stack.hpp"

namespace kernels {

constexpr Index PANEL_BYTES = 2048;   // of a row: memory is read fastest in long runs
constexpr Index BLOCK_BYTES = 65536;  // a block, the next one and their sums stay in cache
constexpr Index FEW_ROWS = 16;  // of the thin matrix: with more, an aligned copy of a block pays

// Vectors run along the rows of the stack's matrices. A task takes a panel of their columns, and
// goes down it in bands.
template <class T>
void product_by_panels(const Stack<T>& x, const View<T>& matrix, T* out, int threads) {
  const Index rank = matrix.rows, strip = Gemm<T>::USUAL_VECTORS * LANES<T>;
  const Index widest = std::min<Index>(x.right, PANEL_BYTES / sizeof(T));
  const Index bands = ceil_divide(x.size, std::min<Index>(BLOCK_BYTES / (widest * sizeof(T)), 256));
  const Index band = ceil_divide(x.size, bands);
  const Index shares = std::max(ceil_divide(x.right, widest), ceil_divide(2 * threads - 2, x.left));
  const Index width = round_up(ceil_divide(x.right, shares), strip);
  const Index panels = ceil_divide(x.right, width);
  const bool in_place = !is_aliased<T>(x.right) && (rank * PARTS<T> <= FEW_ROWS || !x.is_far());
  const auto corner = [&](Index task) { return task / panels * x.pitch + task % panels * width; };
  const auto columns = [&](Index task) { return std::min(width, x.right - task % panels * width); };

  for_ranges(x.left * panels, threads, [&](Index from, Index to) {
    Matrix<T> buffer, sums = bands > 1 ? Matrix<T>(rank, width) : Matrix<T>();
    for (Index task = from; task < to; ++task) {
      const Index count = columns(task), origin = corner(task);
      const View<T> target{out + task / panels * rank * x.right + task % panels * width, rank,
                           count, x.right};
      // The rows of the target may all fall in one set of the cache, so the sums lie apart.
      const View<T> c = bands > 1 ? sums.block(0, 0, rank, padded<T>(count)) : target;
      for (Index i = 0; i < x.size; i += band) {
        const Index depth = std::min(band, x.size - i), rest = x.size - i - depth;
        Prefetch next;
        if (rest)
          next = x.prefetch(origin + (i + depth) * x.right, std::min(band, rest), count, x.right);
        else if (task + 1 < to)
          next = x.prefetch(corner(task + 1), band, columns(task + 1), x.right);
        const View<T> b = x.block(origin + i * x.right, depth, count, x.right, buffer, in_place);
        Gemm<T>{c, matrix.block(0, i, rank, depth), b, i > 0, false, next}.run();
      }
      if (bands > 1) copy(sums.block(0, 0, rank, count), target);
    }
  });
}

// For matrices too narrow for that, vectors run along the rank. A task takes some of the stack's
// matrices, each as one row.
template <class T>
void product_by_rows(const Stack<T>& x, const View<T>& matrix, T* out, int threads) {
  const Matrix<T> weights(matrix.transpose());
  const Index rank = matrix.rows, right = x.right, width = padded<T>(rank);
  const Index deepest = std::clamp<Index>(2 * BLOCK_BYTES / (width * sizeof(T)), 128, 1024);
  const Index band = ceil_divide(x.size, ceil_divide(x.size, deepest));
  const Index height = 12 * std::clamp<Index>(BLOCK_BYTES / (12 * band * right * sizeof(T)), 1, 16);

  for_ranges(ceil_divide(x.left, height), threads, [&](Index from, Index to) {
    const Index end = std::min(to * height, x.left);
    Matrix<T> buffer,
        sums = right > 1 ? Matrix<T>(std::min(height, x.left) * right, rank) : Matrix<T>();
    for (Index top = from * height; top < end; top += height) {
      const Index rows = std::min(height, end - top), origin = top * x.pitch;
      for (Index i = 0; i < x.size; i += band) {
        const Index depth = std::min(band, x.size - i), rest = x.size - i - depth;
        Prefetch next;
        if (rest)
          next =
              x.prefetch(origin + (i + depth) * right, rows, std::min(band, rest) * right, x.pitch);
        else if (top + rows < end)
          next = x.prefetch(origin + rows * x.pitch, std::min(height, end - top - rows),
                            band * right, x.pitch);
        const View<T> block = x.block(origin + i * right, rows, depth * right, x.pitch, buffer);
        for (Index r = 0; r < right; ++r) {
          const View<T> a{block.data + r, rows, depth, block.row_step, right};
          const View<T> c = right > 1 ? sums.block(r * rows, 0, rows, width)
                                      : View<T>{out + top * rank, rows, rank, rank};
          Gemm<T>{c, a, weights.block(i, 0, depth, rank), i > 0, false, r ? Prefetch() : next}
              .run();
        }
      }
      for (Index r = 0; r < right && right > 1; ++r)
        copy(sums.block(r * rows, 0, rows, rank),
             View<T>{out + top * rank * right + r, rows, rank, rank * right, right});
    }
  });
}

// `out` is a stack in C order, with the rows of `matrix` in place of those of `x`.
template <class T> void product(const Stack<T>& x, const View<T>& matrix, T* out, int threads) {
  const Index rank = matrix.rows, half = x.size / 2;
  if (IS_SINGLE<T> && x.size > LONGEST_SUM) {
    product(x.rows(0, half), matrix.block(0, 0, rank, half), out, threads);
    std::vector<T> rest(x.columns() * rank);
    product(x.rows(half, x.size), matrix.block(0, half, rank, x.size - half), rest.data(), threads);
    for (std::size_t j = 0; j < rest.size(); ++j) out[j] += rest[j];
    return;
  }
  threads = threads_for<T>(double(x.columns()) * x.size * (rank + READ_WORK), threads);
  // Each way wastes the lanes beyond the end of a row. The second must also transpose its sums.
  const Index by_panels = x.size * rank * padded<T>(x.right);
  const Index by_rows = x.right * (x.size * padded<T>(rank) + 2 * LANES<T> * rank);
  if (x.right == 1 || (x.right < 2 * LANES<T> && by_rows < by_panels))
    product_by_rows(x, matrix, out, threads);
  else product_by_panels(x, matrix, out, threads);
}

}  // namespace kernels
