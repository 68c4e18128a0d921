// The orthonormal polar factor of a thin matrix, by QR and one-sided Jacobi rotations.
#pragma once

#include "eigh.hpp"
#include "orthonormal.hpp"

namespace kernels {

// Rotates rows i and j of `a` so that they are orthogonal, and those of `v` alike. Returns whether
// that was needed.
template <class T> bool rotate_apart(const Matrix<T>& a, const Matrix<T>& v, Index i, Index j) {
  const Index size = a.columns;
  const double first = real_inner_product(a.row(i), a.row(i), size);
  const double second = real_inner_product(a.row(j), a.row(j), size);
  T inner;
  inner_products<1>(a.row(i), 0, a.row(j), size, &inner);
  const double squared = squared_modulus(inner), epsilon = std::numeric_limits<double>::epsilon();
  if (squared <= size * epsilon * epsilon * first * second) return false;
  if (std::min(first, second) < NEGLIGIBLE * NEGLIGIBLE) return false;
  const double gap = (second - first) / 2;
  const T tangent = inner / (gap + std::copysign(std::sqrt(gap * gap + squared), gap));
  const double cosine = 1 / std::sqrt(1 + squared_modulus(tangent));
  for (const Matrix<T>* rows : {&a, &v})
    for (Index l = 0; l < size; l += LANES<T>) {
      const auto x = load(rows->row(i) + l), y = load(rows->row(j) + l);
      store(rows->row(i) + l, cosine * (x - scaled(y, conj(tangent))));
      store(rows->row(j) + l, cosine * (y + scaled(x, tangent)));
    }
  return true;
}

// With matrix = Q R and R = U Σ Vᴴ, it is Q U Vᴴ. It works in double precision.
template <class S> void polar(const View<S>& matrix, const View<S>& out, int threads) {
  using T = Double<S>;
  const Index size = matrix.columns;
  const Matrix<T> given(matrix), q = orthonormal<T>(given, threads);
  const Matrix<T> a(multiply<T>(q.adjoint(), given, 1).transpose()), v(size, size);  // by columns
  const double squares = real_inner_product(a, a);
  if (!(1e-280 < squares && squares < 1e280)) throw NotSolved();
  scale(a.data, 1 / std::sqrt(squares), size * a.row_step);
  for (Index i = 0; i < size; ++i) v.at(i, i) = 1;
  for (Index sweeps = 0, rotations = 1; rotations; ++sweeps) {
    if (sweeps > 40) throw NotSolved();
    rotations = 0;
    for (Index j = 1; j < size; ++j)
      for (Index i = 0; i < j; ++i) rotations += rotate_apart(a, v, i, j);
  }
  // The rows of `a` are the columns of U Σ. Any that vanish must be the last to be normalised.
  std::vector<std::pair<double, Index>> order(size);
  for (Index i = 0; i < size; ++i) order[i] = {-real_inner_product(a.row(i), a.row(i), size), i};
  std::sort(order.begin(), order.end());
  const Matrix<T> left(size, size), right(size, size);
  for (Index i = 0; i < size; ++i) {
    copy(a.block(order[i].second, 0, 1, size), left.block(i, 0, 1, size));
    copy(v.block(order[i].second, 0, 1, size).conjugate(), right.block(i, 0, 1, size));
  }
  copy<T, S>(multiply<T>(q, multiply<T>(orthonormal<T>(left.transpose()), right, 1), threads), out);
}

}  // namespace kernels
