// An orthonormal basis, by classical Gram–Schmidt with reorthogonalisation.
#pragma once

#include <cmath>
#include <random>
#include <vector>

#include "gemm.hpp"

namespace kernels {

// Takes from row i its projection on the rows before it.
template <class T> void project_out(const Matrix<T>& rows, Index i, Double<T>* weights) {
  T* const row = rows.row(i);
  const Index step = rows.row_step, count = rows.columns, whole = i - i % 4;
  inner_products(rows.block(0, 0, i, count), row, weights);
  for (Index j = 0; j < whole; j += 4) {
    const T *q = rows.row(j), a(weights[j]), b(weights[j + 1]), c(weights[j + 2]),
            d(weights[j + 3]);
    for (Index l = 0; l < count; l += LANES<T>)
      store(row + l, load(row + l) - scaled(load(q + l), a) - scaled(load(q + step + l), b) -
                         scaled(load(q + 2 * step + l), c) - scaled(load(q + 3 * step + l), d));
  }
  for (Index j = whole; j < i; ++j) add_multiple(row, T(-weights[j]), rows.row(j), count);
}

// Scales a row whose squares would overflow or vanish. Returns its squared norm.
template <class T> double into_range(T* row, Index count) {
  const double squares = real_inner_product(row, row, count);
  if (1e-18 < squares && squares < 1e18) return squares;
  Real<T> peak = 0;
  for (Index l = 0; l < count; ++l) peak = std::max(peak, std::abs(row[l]));
  for (Index l = 0; l < count && peak > 0; ++l) row[l] /= peak;
  return real_inner_product(row, row, count);
}

// The Q of a thin QR decomposition. A column that depends on those before it is replaced by a
// random one, so the result is orthonormal whatever the rank. NaN stays NaN.
//
// A column is projected again unless it has `kept` this share of its squared norm. With the
// default, the result is orthonormal to rounding (Daniel, Gragg, Kaufman and Stewart, 1976).
template <class T> Matrix<T> gram_schmidt(const View<T>& columns, double kept = 0.5) {
  const Matrix<T> rows(columns.transpose());
  const Index count = rows.columns;
  std::vector<Double<T>> weights(rows.rows);
  std::minstd_rand random;
  for (Index i = 0; i < rows.rows; ++i) {
    T* const row = rows.row(i);
    double before, after;
    int passes = 0;
    do {
      before = into_range(row, count);
      if (before == 0 || ++passes % 4 == 0) {
        for (Index l = 0; l < count; ++l) row[l] = Real<T>(double(random()) / random.max() - 0.5);
        before = into_range(row, count);
      }
      project_out(rows, i, weights.data());
      after = i ? real_inner_product(row, row, count) : before;
    } while (after < kept * before);
    scale(row, Real<T>(1 / std::sqrt(after)), count);
  }
  return Matrix<T>(rows.transpose());
}

// The same for a matrix of any height. One that would not stay in cache is cut into blocks of rows,
// each block gets its own QR decomposition, and so do their stacked triangles (TSQR).
template <class T> Matrix<T> orthonormal(const View<T>& a, int threads = 1, double kept = 0.5) {
  constexpr Index BLOCK_BYTES = 1 << 18;
  const Index width = a.columns;
  const Index blocks = a.rows / std::max<Index>(BLOCK_BYTES / (width * sizeof(T)), 8 * width);
  if (blocks < 8) return gram_schmidt(a, kept);
  Matrix<T> q(a.rows, width), triangles(blocks * width, width);
  const auto part = [&](const View<T>& whole, Index i) {
    const Index top = whole.rows * i / blocks;
    return whole.block(top, 0, whole.rows * (i + 1) / blocks - top, width);
  };
  run_tasks(blocks, threads, [&](Index i) {
    const Matrix<T> block(part(a, i)), basis = gram_schmidt<T>(block);
    copy<T, T>(basis, part(q, i));
    copy<T, T>(multiply<T>(basis.adjoint(), block, 1), part(triangles, i));
  });
  const Matrix<T> rotations = orthonormal<T>(triangles, threads);
  run_tasks(blocks, threads,
            [&](Index i) { copy<T, T>(multiply(part(q, i), part(rotations, i), 1), part(q, i)); });
  return q;
}

}  // namespace kernels
