// The products of one dense matrix with several sparse ones that share their CSR indices.
#pragma once

#include <stdexcept>

#include "gemm.hpp"

namespace kernels {

template <class T, class I> struct SparseProduct {
  const I *starts, *columns;
  Index height;
  View<T> weights;  // a row for each entry, and a column for each sparse matrix
  Matrix<T> dense;
  T* out;  // height × the sparse matrices × the columns of `dense`

  void run(int threads) const {
    check();
    const Index entries = weights.rows, width = dense.columns, count = weights.columns;
    threads = threads_for<T>(double(entries + height) * count * (width + READ_WORK), threads);
    // The ranges have equal numbers of entries. Empty rows at the end belong to the last.
    const auto row_of = [&](Index entry) {
      return std::lower_bound(starts, starts + height, entry) - starts;
    };
    for_ranges(entries + 1, threads, [&](Index from, Index to) {
      Matrix<T> gathered;
      for (Index row = row_of(from), end = row_of(to); row < end; ++row) {
        const View<T> block{out + row * count * width, count, width, width};
        if (count > 2 && starts[row + 1] - starts[row] > 4) by_gemm(row, block, gathered);
        else
          for (Index q = 0; q < count; ++q)
            for (Index j = 0; j < width; j += 4 * LANES<T>)
              sum<4>(row, q, j, std::min(4 * LANES<T>, width - j), &block.at(q, j),
                     out + end * count * width);
      }
    });
  }

 private:
  void check() const {
    bool is_valid = starts[0] >= 0 && starts[height] <= weights.rows &&
                    std::is_sorted(starts, starts + height + 1);
    for (Index e = 0; e < weights.rows; ++e)
      is_valid &= (columns[e] >= 0) & (columns[e] < dense.rows);
    if (!is_valid) throw std::invalid_argument("the indices of a sparse matrix are out of range");
  }

  // A row of every product, from a copy of the rows of `dense` that its entries name.
  void by_gemm(Index row, const View<T>& block, Matrix<T>& gathered) const {
    constexpr Index DEPTH = 64;
    if (!gathered.rows) gathered = Matrix<T>(DEPTH, dense.columns);
    for (Index first = starts[row]; first < starts[row + 1]; first += DEPTH) {
      const Index depth = std::min<Index>(DEPTH, starts[row + 1] - first);
      for (Index e = 0; e < depth; ++e)
        for (Index j = 0; j < dense.columns; j += LANES<T>)
          store(gathered.row(e) + j, load(dense.row(columns[first + e]) + j));
      Gemm<T>{block, weights.block(first, 0, depth, block.rows).transpose(), gathered,
              first > starts[row]}
          .run();
    }
  }

  // `length` entries of one row of one product. Up to `limit`, whole vectors may be written, since
  // this thread writes what follows later.
  template <int VECTORS>
  void sum(Index row, Index q, Index j, Index length, T* to, const T* limit) const {
    if constexpr (VECTORS > 1)
      if (length <= (VECTORS - 1) * LANES<T>) return sum<VECTORS - 1>(row, q, j, length, to, limit);
    Vector<T> sums[VECTORS] = {};
    for (Index e = starts[row]; e < starts[row + 1]; ++e)
      for (int v = 0; v < VECTORS; ++v)
        sums[v] += scaled(load(dense.row(columns[e]) + j + v * LANES<T>), weights.at(e, q));
    T last[VECTORS * LANES<T>];
    T* const target = limit - to >= VECTORS * LANES<T> ? to : last;
    for (int v = 0; v < VECTORS; ++v) store(target + v * LANES<T>, sums[v]);
    if (target == last) std::copy_n(last, length, to);
  }
};

}  // namespace kernels
