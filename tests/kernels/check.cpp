// The kernels against plain loops, with no Python, so that an emulator can run them.
// `make test-neon` builds it for ARM, and `make test-kernels` with the tiles of AVX-512.
#include <cstdio>
#include <cstdlib>

#include "polar.hpp"
#include "product.hpp"
#include "sparse.hpp"
#include "update.hpp"

using namespace kernels;

std::mt19937 generator;
int checks = 0;

template <class T> std::vector<T> drawn(Index count) {
  std::normal_distribution<Real<T>> normal;
  std::vector<T> values(count);
  for (T& value : values)
    if constexpr (PARTS<T> == 1) value = normal(generator);
    else value = {normal(generator), normal(generator)};
  return values;
}

template <class T> T entry(const View<T>& a, Index i, Index j) {
  return a.is_conjugated ? conj(a.at(i, j)) : a.at(i, j);
}

template <class T> Matrix<T> by_loops(const View<T>& a, const View<T>& b) {
  Matrix<T> c(a.rows, b.columns);
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < b.columns; ++j) {
      Double<T> sum = 0;
      for (Index l = 0; l < b.rows; ++l) sum += Double<T>(entry(a, i, l) * entry(b, l, j));
      c.at(i, j) = T(sum);
    }
  return c;
}

template <class T> void expect(const char* what, const View<T>& found, const View<T>& expected) {
  double peak = 1;
  for (Index i = 0; i < found.rows; ++i)
    for (Index j = 0; j < found.columns; ++j)
      peak = std::max<double>(peak, std::abs(expected.at(i, j)));
  for (Index i = 0; i < found.rows; ++i)
    for (Index j = 0; j < found.columns; ++j)
      if (!(std::abs(found.at(i, j) - expected.at(i, j)) <= (IS_SINGLE<T> ? 1e-4 : 1e-12) * peak)) {
        std::printf("%s is wrong at (%td, %td) of %td by %td\n", what, i, j, found.rows,
                    found.columns);
        std::exit(1);
      }
  ++checks;
}

template <class T> void expect_orthonormal(const char* what, const View<T>& basis) {
  const Matrix<T> identity(basis.columns, basis.columns);
  for (Index i = 0; i < basis.columns; ++i) identity.at(i, i) = 1;
  expect<T>(what, by_loops(basis.adjoint(), basis), identity);
}

template <class T> void check(Index left, Index size, Index right, Index rank) {
  auto entries = drawn<T>(left * size * right), weights = drawn<T>(rank * size);
  const Stack<T> x{Reader<Real<T>>::template of<Real<T>>(), reinterpret_cast<char*>(entries.data()),
                   left, size, right};
  const View<T> thin{weights.data(), rank, size, size};
  std::vector<T> out(left * rank * right);
  product(x, thin, out.data(), 3);
  const Matrix<T> c(size, left * right), h(size, size);
  for (Index l = 0; l < left; ++l) {
    const View<T> slice{entries.data() + l * size * right, size, right, right};
    expect<T>("a product", {out.data() + l * rank * right, rank, right, right},
              by_loops(thin, slice));
    copy(slice, c.block(0, l * right, size, right));
  }
  gram<T>(x, h, 3);
  expect<T>("a Gram matrix", h, by_loops<T>(c, c.adjoint()));

  const Matrix<T> vectors(size, rank), values(rank, rank), basis(size, rank);
  std::vector<Real<T>> all(size);
  eigh<T>(h, all.data(), vectors);
  for (Index i = 0; i < rank; ++i) values.at(i, i) = all[i];
  expect<T>("an eigenvector", by_loops<T>(h, vectors), by_loops<T>(vectors, values));
  expect_orthonormal<T>("a set of eigenvectors", vectors);

  polar<T>(thin.transpose(), basis, 1);
  const Matrix<T> hermitian = by_loops(basis.adjoint(), thin.transpose());
  expect<T>("a polar factor", hermitian, Matrix<T>(hermitian.adjoint()));
  expect_orthonormal<T>("a polar factor", basis);

  const Measures measures = Update<T>{basis, basis, 200, 0, 3}.on_unfolding(x);
  expect_orthonormal<T>("an update", basis);
  T found = Real<T>(measures.back()),
    best = std::accumulate(all.begin(), all.begin() + rank, Real<T>(0));
  expect<T>("an objective", {&found, 1, 1, 1}, {&best, 1, 1, 1});

  std::vector<int> starts{0, int(size)}, columns(size);
  std::iota(columns.begin(), columns.end(), 0);
  SparseProduct<T, int>{
      starts.data(), columns.data(), 1, thin.transpose(), Matrix<T>(c.block(0, 0, size, right)),
      out.data()}
      .run(1);
  expect<T>("a sparse product", {out.data(), rank, right, right},
            by_loops(thin, c.block(0, 0, size, right)));
}

int main() {
  for (const auto& [left, size, right, rank] :
       std::vector<std::array<Index, 4>>{{1, 1, 1, 1},
                                         {1, 40, 71, 2},
                                         {50, 37, 1, 17},
                                         {7, 33, 3, 5},
                                         {2, 70, 19, 9},
                                         {3, 20, 300, 13}}) {
    check<float>(left, size, right, rank), check<std::complex<float>>(left, size, right, rank);
    check<double>(left, size, right, rank), check<std::complex<double>>(left, size, right, rank);
  }
  std::printf("%d checks hold with vectors of %d bytes\n", checks, VECTOR_BYTES);
}
