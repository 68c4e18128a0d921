// Scalars and SIMD vectors. This file alone depends on the processor.
//
// GCC and Clang lower their vector types to whichever instructions the build allows. A vector of
// complex numbers holds their real and imaginary parts in turn, as memory does.
#pragma once

#include <complex>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <utility>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

namespace kernels {

using Index = std::ptrdiff_t;

#if VECTOR_BYTES == 64 || defined(__aarch64__)
constexpr int REGISTERS = 32;
#else
constexpr int REGISTERS = 16;
#endif
constexpr Index CACHE_LINE = 64;

template <class T> using Real = decltype(std::real(T()));
template <class T> constexpr int PARTS = std::is_floating_point_v<T> ? 1 : 2;
template <class T> constexpr bool IS_SINGLE = std::is_same_v<Real<T>, float>;
template <class T> using Double = std::conditional_t<PARTS<T> == 1, double, std::complex<double>>;

template <class T> T conj(T x) {
  if constexpr (PARTS<T> == 1) return x;
  else return std::conj(x);
}

template <class T> Real<T> squared_modulus(T x) { return std::real(x * conj(x)); }

template <class R> struct VectorOf {
  typedef R type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T> using Vector = typename VectorOf<Real<T>>::type;
template <class T> constexpr Index LANES = VECTOR_BYTES / sizeof(T);

constexpr Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_divide(a, b) * b; }

// The entries in the fewest whole vectors that hold `count`.
template <class T> constexpr Index padded(Index count) { return round_up(count, LANES<T>); }

template <class T> Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T> void store(T* to, Vector<T> vector) {
  std::memcpy(static_cast<void*>(to), &vector, sizeof vector);
}

template <class V, std::size_t... L> V times_i(V vector, std::index_sequence<L...>) {
  return V{vector[L ^ 1]...} * V{(L % 2 ? 1 : -1)...};
}

// Each complex number of the vector, times the imaginary unit.
template <class V> V times_i(V vector) {
  return times_i(vector, std::make_index_sequence<sizeof vector / sizeof vector[0]>());
}

template <class T> Vector<T> scaled(Vector<T> vector, T factor) {
  if constexpr (PARTS<T> == 1) return vector * factor;
  else return vector * factor.real() + times_i(vector) * factor.imag();
}

// The sum of the reals in a vector, taken pairwise.
template <int FROM = 0, int COUNT = 0, class V> auto lane_sum(V vector) {
  constexpr int count = COUNT ? COUNT : sizeof vector / sizeof vector[0];
  if constexpr (count == 1) return +vector[FROM];
  else return lane_sum<FROM, count / 2>(vector) + lane_sum<FROM + count / 2, count / 2>(vector);
}

}  // namespace kernels
