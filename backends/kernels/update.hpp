// Improves an orthonormal basis of the leading left singular vectors of a matrix C.
// It is the twin of `tuckeralt_backends/_subspace.py`, which explains the method.
#pragma once

#include <array>

#include "eigh.hpp"
#include "gram.hpp"
#include "orthonormal.hpp"

namespace kernels {

constexpr Index LEAST_DIRECT = 16, MOST_DIRECT = 200;
constexpr double EDGE = 0.9;

// With H = C Cᴴ and the old basis P: ‖H P − P Pᴴ H P‖², ‖H P‖², and ‖Cᴴ P‖² before and after.
using Measures = std::array<double, 4>;

template <class T> double least_rayleigh_quotient(const Matrix<T>& block, const Matrix<T>& image) {
  const Matrix<T> sums(1, block.columns);
  for (Index j = 0; j < block.columns; j += LANES<T>) {
    Vector<T> sum = {};
    for (Index i = 0; i < block.rows; ++i) sum += load(block.row(i) + j) * load(image.row(i) + j);
    store(sums.data + j, sum);
  }
  double least = std::numeric_limits<double>::infinity();
  for (Index j = 0; j < block.columns; ++j)
    least = std::min<double>(least, std::real(sums.data[j]) + std::imag(sums.data[j]));
  return std::max(least, 0.0);
}

// An orthonormal basis of p(H) times a block, given H times that block.
template <class T>
Matrix<T> filtered(const View<T>& h, const Matrix<T>& first_image, int steps, int threads) {
  const auto kept = [=](int step) { return step + 1 < steps ? 1e-3 : 0.5; };
  Matrix<T> block = orthonormal<T>(first_image, threads, kept(0));
  for (int step = 1; step < steps; ++step) {
    const Matrix<T> image = multiply<T>(h, block, threads);
    const double root = std::pow(std::sin(std::acos(-1.0) * step / (2 * steps - 1)), 2);
    add(image, block, Real<T>(-EDGE * root * least_rayleigh_quotient(block, image)));
    block = orthonormal<T>(image, threads, kept(step));
  }
  return block;
}

template <class T> Matrix<T> leading_eigenvectors(const View<T>& h, Index count) {
  Matrix<T> vectors(h.rows, count);
  std::vector<Real<T>> values(h.rows);
  eigh(h, values.data(), vectors);
  return vectors;
}

// The part of `block` that is orthogonal to `basis`.
template <class T> Matrix<T> outside(const Matrix<T>& basis, const Matrix<T>& block, int threads) {
  Matrix<T> rest = multiply<T>(basis, multiply<T>(basis.adjoint(), block, threads), threads);
  scale(rest.data, -1, rest.rows * rest.row_step);
  add(rest, block);
  return rest;
}

// The measures of the old basis. `image` is scaled, so that its squares stay in range.
template <class T> Measures measure(const Matrix<T>& basis, const Matrix<T>& image, int threads) {
  const double before = real_inner_product(basis, image);
  const double unit = IS_SINGLE<T> ? std::ldexp(1.0, std::clamp(std::ilogb(before), -60, 60)) : 1;
  if (IS_SINGLE<T>) scale(image.data, Real<T>(1 / unit), image.rows * image.row_step);
  const Matrix<T> rest = outside(basis, image, threads);
  return {real_inner_product(rest, rest) * unit * unit,
          real_inner_product(image, image) * unit * unit, before, 0};
}

template <class T> struct Update {
  View<T> old, out;
  int steps;
  double excess;
  int threads;

  // Where C is known by H = C Cᴴ.
  Measures on_gram(const View<T>& h) const {
    const Matrix<T> basis(old), image = multiply<T>(h, basis, threads);
    Measures measures = measure(basis, image, threads);
    const Matrix<T> found = finish(basis, is_direct(h) ? leading_eigenvectors(h, old.columns)
                                                       : filtered(h, image, steps, threads));
    measures.back() = real_inner_product(found, multiply<T>(h, found, threads));
    return measures;
  }

  // Where C is the unfolding of a stack, whose entries need no conversion.
  Measures on_unfolding(const Stack<T>& x) const {
    const Index size = x.size, columns = x.columns();
    if (size <= columns) {
      const Matrix<T> h(size, size);
      gram<T>(x, h, threads);
      return on_gram(h);
    }
    T* entries = reinterpret_cast<T*>(const_cast<char*>(x.data));
    if (x.left == 1)
      return on_tall({entries, size, columns, columns}, {x.reader, x.data, size, columns, 1});
    const std::unique_ptr<Real<T>[]> memory(new Real<T>[size * columns * PARTS<T>]);
    const View<T> c{reinterpret_cast<T*>(memory.get()), size, columns, columns};
    if (x.right == 1) copy(View<T>{entries, size, columns, 1, size}, c);
    else
      for (Index l = 0; l < x.left; ++l)
        copy(View<T>{entries + l * x.pitch, size, x.right, x.right},
             c.block(0, l * x.right, size, x.right));
    return on_tall(c, {x.reader, reinterpret_cast<char*>(c.data), size, columns, 1});
  }

 private:
  bool is_direct(const View<T>& h) const {
    const Index even = std::clamp(old.columns * steps / 2, LEAST_DIRECT, MOST_DIRECT);
    return h.rows <= std::max(even, old.columns);
  }

  // The steps are taken on the right singular vectors, which are shorter.
  Measures on_tall(const View<T>& c, const Stack<T>& transposed) const {
    const Matrix<T> basis(old), half = multiply<T>(c.adjoint(), basis, threads),
                                conjugate(c.columns, c.columns);
    Measures measures = measure(basis, multiply<T>(c, half, threads), threads);
    gram<T>(transposed, conjugate, threads);
    const View<T> h = conjugate.conjugate();
    const Index count = std::min(c.columns, old.columns);
    const Matrix<T> right =
        is_direct(h) ? leading_eigenvectors(h, count)
                     : filtered(h, multiply<T>(h, orthonormal<T>(half), threads), steps, threads);
    Matrix<T> left = multiply<T>(c, right, threads);
    if (count < old.columns) {  // the old basis fills it up
      Matrix<T> filled(old);
      copy<T, T>(left, filled);
      left = std::move(filled);
    }
    const Matrix<T> inside =
        multiply<T>(c.adjoint(), finish(basis, orthonormal<T>(left, threads)), threads);
    measures.back() = real_inner_product(inside, inside);
    return measures;
  }

  // Over-relaxes the step from `basis` to `found`, and writes the result.
  Matrix<T> finish(const Matrix<T>& basis, Matrix<T> found) const {
    if (excess != 0) {
      add(found, outside(basis, found, threads), Real<T>(excess));
      found = orthonormal<T>(found, threads);
    }
    copy<T, T>(found, out);
    return found;
  }
};

}  // namespace kernels
