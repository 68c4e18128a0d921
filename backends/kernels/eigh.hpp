// The eigenvalues and leading eigenvectors of a small Hermitian matrix, in double precision.
//
// It is the symmetric QR algorithm (Golub and Van Loan, section 8.3), run from the other end of the
// matrix. The reflections and rotations are recorded, and then applied to the wanted vectors alone.
// LAPACK's drivers form every vector, and on a small matrix spend most of their time on calls.
#pragma once

#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

#include "gemm.hpp"

namespace kernels {

// Thrown for a matrix that is not finite, or on which the iteration fails.
struct NotSolved {};

constexpr double NEGLIGIBLE = 1e-40;  // of the largest entry

struct Tridiagonal {
  std::vector<double> diagonal, beside;  // beside[i] joins i and i + 1
};

struct Rotation {
  Index row;  // it mixes this row and the next
  double cosine, sine;
};

// Reduces A to a real tridiagonal matrix. Row m of A then holds v̄, for the reflection I − τ v vᴴ
// of the first m rows, and `taus[m]` holds its τ.
template <class T> Tridiagonal tridiagonalise(const Matrix<T>& a, std::vector<T>& taus) {
  const Index size = a.rows;
  Tridiagonal t{std::vector<double>(size), std::vector<double>(size)};
  const Matrix<T> work(1, size);
  for (Index m = size - 1; m >= 0; --m) {
    T *const v_bar = a.row(m), *const w_bar = work.data;
    t.diagonal[m] = std::real(v_bar[m]);
    std::fill(v_bar + m, v_bar + padded<T>(m), T(0));
    const double norm = std::sqrt(real_inner_product(v_bar, v_bar, m));
    if (norm < NEGLIGIBLE) continue;
    const T pivot_bar = v_bar[m - 1];
    const double beta = t.beside[m - 1] = -std::copysign(norm, std::real(pivot_bar));
    const T tau_bar = (beta - pivot_bar) / beta, shrink = 1.0 / (pivot_bar - beta);
    for (Index j = 0; j < m; j += LANES<T>) store(v_bar + j, scaled(load(v_bar + j), shrink));
    v_bar[m - 1] = 1, taus[m] = conj(tau_bar);

    // A −= v wᴴ + w vᴴ, where w = τ A v − |τ|² (vᴴ A v) v / 2.
    inner_products(a.block(0, 0, m, m), v_bar, w_bar);
    w_bar[m] = 0;
    const double along = squared_modulus(tau_bar) * real_inner_product(v_bar, w_bar, m) / 2;
    for (Index j = 0; j < m; j += LANES<T>)
      store(w_bar + j, scaled(load(w_bar + j), tau_bar) - along * load(v_bar + j));
    for (Index i = 0; i < m; ++i) {
      const T v = conj(v_bar[i]), w = conj(w_bar[i]);
      T* const row = a.row(i);
      for (Index j = 0; j < m; j += LANES<T>)
        store(row + j, load(row + j) - scaled(load(w_bar + j), v) - scaled(load(v_bar + j), w));
    }
  }
  return t;
}

// One implicit step with Wilkinson's shift, which chases a bulge from row `last` up to row `first`.
inline void chase_bulge(Tridiagonal& t, Index first, Index last, std::vector<Rotation>& rotations) {
  double *const d = t.diagonal.data(), *const e = t.beside.data();
  const double gap = (d[first + 1] - d[first]) / 2, coupling = e[first] * e[first];
  const double shift =
      d[first] - coupling / (gap + std::copysign(std::sqrt(gap * gap + coupling), gap));
  double pivot = d[last] - shift, cosine = 1, sine = 1, moved = 0;
  for (Index i = last - 1; i >= first; --i) {
    const double bulge = sine * e[i], joint = cosine * e[i], lower = d[i + 1] - moved;
    const double squares = bulge * bulge + pivot * pivot, radius = std::sqrt(squares);
    if (!(squares > 1e-290)) throw NotSolved();
    const double inverse = radius * (1 / squares);  // the root and the division run side by side
    sine = bulge * inverse, cosine = pivot * inverse;
    const double change = (d[i] - lower) * sine + 2 * joint * cosine;
    moved = sine * change, pivot = cosine * change - joint;
    d[i + 1] = lower + moved, e[i + 1] = radius;
    rotations.push_back({i, cosine, sine});
  }
  d[first] -= moved, e[first] = pivot, e[last] = 0;
}

// Leaves the eigenvalues on the diagonal. The product of the rotations holds their vectors.
inline std::vector<Rotation> diagonalise(Tridiagonal& t) {
  constexpr double EPSILON = std::numeric_limits<double>::epsilon() / 2;
  const Index size = t.diagonal.size();
  const auto is_joined = [&](Index i) {
    const double scale = std::abs(t.diagonal[i]) + std::abs(t.diagonal[i + 1]);
    return std::abs(t.beside[i]) > EPSILON * scale + NEGLIGIBLE;
  };
  std::vector<Rotation> rotations;
  rotations.reserve(size * (size + 8));
  for (Index first = 0, steps = 0; first + 1 < size;) {
    Index last = first;
    while (last + 1 < size && is_joined(last)) ++last;
    if (last == first) ++first;
    else if (++steps > 30 * size) throw NotSolved();
    else chase_bulge(t, first, last, rotations);
  }
  return rotations;
}

// The chosen columns of the product of the rotations.
inline Matrix<double> accumulate(const std::vector<Rotation>& rotations, Index size,
                                 const Index* chosen, Index count) {
  Matrix<double> vectors(size, count);
  for (Index j = 0; j < count; ++j) vectors.at(chosen[j], j) = 1;
  for (auto each = rotations.rbegin(); each != rotations.rend(); ++each) {
    const auto [row, cosine, sine] = *each;
    double *const upper = vectors.row(row), *const lower = vectors.row(row + 1);
    for (Index j = 0; j < count; j += LANES<double>) {
      const auto x = load(upper + j), y = load(lower + j);
      store(upper + j, cosine * x + sine * y), store(lower + j, cosine * y - sine * x);
    }
  }
  return vectors;
}

// Applies the reflections of `tridiagonalise` to the columns of `vectors`.
template <class T>
void reflect(const Matrix<T>& a, const std::vector<T>& taus, const Matrix<T>& vectors) {
  const Index count = padded<T>(vectors.columns);
  const Matrix<T> weights(1, count);
  for (Index m = 1; m < a.rows; ++m) {
    if (taus[m] == T(0)) continue;
    Gemm<T>{weights, a.block(m, 0, 1, m), vectors.block(0, 0, m, count)}.run();
    for (Index i = 0; i < m; ++i)
      add_multiple(vectors.row(i), -taus[m] * conj(a.at(m, i)), weights.data, count);
  }
}

// All eigenvalues, descending, and as many vectors as `vectors` has columns. It reads the lower
// triangle, and reverses the rows and columns, so that large entries in the first rows are reduced
// first. That keeps the small eigenvalues of a graded matrix.
template <class S> void eigh(const View<S>& matrix, Real<S>* values, const View<S>& vectors) {
  using T = Double<S>;
  const Index size = matrix.rows, end = size - 1;
  const Matrix<T> a(size, size);
  double peak = std::numeric_limits<double>::min();
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j <= i; ++j) {
      const T entry = matrix.is_conjugated ? conj(matrix.at(i, j)) : matrix.at(i, j);
      const double height = std::abs(std::real(entry)) + std::abs(std::imag(entry));
      if (!std::isfinite(height)) throw NotSolved();
      peak = std::max(peak, height);
      a.at(end - i, end - j) = entry, a.at(end - j, end - i) = conj(entry);
    }
  const double unit = std::ldexp(1.0, std::ilogb(peak));
  scale(a.data, 1 / unit, size * a.row_step);

  std::vector<T> taus(size);
  Tridiagonal t = tridiagonalise(a, taus);
  const std::vector<Rotation> rotations = diagonalise(t);
  std::vector<Index> order(size);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index i, Index j) {
    return std::pair(t.diagonal[i], i) > std::pair(t.diagonal[j], j);
  });
  for (Index i = 0; i < size; ++i) values[i] = Real<S>(unit * t.diagonal[order[i]]);
  const Matrix<T> found(accumulate(rotations, size, order.data(), vectors.columns));
  reflect(a, taus, found);
  copy(View<T>{found.row(end), size, vectors.columns, -found.row_step}, vectors);
}

}  // namespace kernels
