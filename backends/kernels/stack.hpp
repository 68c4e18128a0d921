// A tensor as the kernels read it: a stack of matrices, whose entries are converted on the way.
#pragma once

#include <cstdint>

#include "gemm.hpp"

namespace kernels {

// IEEE's binary16. Its conversion has no branch, so that loops over it are vectorised.
struct Half {
  std::uint16_t bits;

  explicit operator float() const {
    const std::uint32_t exponent = bits & 0x7c00u, sign = std::uint32_t(bits & 0x8000u) << 16;
    const std::uint32_t bias = exponent == 0x7c00u ? 224 : exponent ? 112 : 113;
    std::uint32_t word = (std::uint32_t(bits & 0x7fffu) << 13) + (bias << 23);
    float value;
    std::memcpy(&value, &word, sizeof value);
    value -= exponent ? 0 : 0x1p-14f;  // a subnormal number has no leading 1
    std::memcpy(&word, &value, sizeof word);
    word |= sign;
    std::memcpy(&value, &word, sizeof value);
    return value;
  }
  explicit operator double() const { return float(*this); }
};

template <class S, class R> void convert(const char* from, R* __restrict to, Index count) {
  const S* __restrict reals = reinterpret_cast<const S*>(from);
  for (Index j = 0; j < count; ++j) to[j] = static_cast<R>(reals[j]);
}

template <class S> double sum_of_squares(const char* from, Index count) {
  constexpr Index RUN = 256, WIDTH = LANES<double>, SUMS = 4;
  Vector<double> sums[SUMS] = {};
  double converted[RUN], tail = 0;
  for (Index first = 0; first < count; first += RUN) {
    const Index length = std::min(RUN, count - first);
    const double* run = converted;
    if constexpr (std::is_same_v<S, double>) run = reinterpret_cast<const double*>(from) + first;
    else convert<S>(from + first * sizeof(S), converted, length);
    Index j = 0;
    for (; j + SUMS * WIDTH <= length; j += SUMS * WIDTH)
      for (Index v = 0; v < SUMS; ++v)
        sums[v] += load(run + j + v * WIDTH) * load(run + j + v * WIDTH);
    for (; j < length; ++j) tail += run[j] * run[j];
  }
  return tail + lane_sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// How the reals of some stored type become those of type R.
template <class R> struct Reader {
  Index bytes;
  bool converts;
  void (*read)(const char*, R*, Index);
  double (*squares)(const char*, Index);

  template <class S> static Reader of() {
    return {sizeof(S), !std::is_same_v<S, R>, convert<S, R>, sum_of_squares<S>};
  }
};

// `left` matrices of `size` × `right` entries in C order, each `pitch` entries after the last.
// Its unfolding has `size` rows, and the columns of all those matrices.
template <class T> struct Stack {
  Reader<Real<T>> reader;
  const char* data;
  Index left, size, right, pitch = size * right;

  Index columns() const { return left * right; }
  Index entry_bytes() const { return reader.bytes * PARTS<T>; }
  const char* address(Index offset) const { return data + offset * entry_bytes(); }

  // Whether it is too large to be found in cache.
  bool is_far() const { return left * pitch * entry_bytes() > (1 << 21); }

  Stack item(Index index) const {
    return {reader, address(index * left * pitch), left, size, right};
  }

  Stack rows(Index from, Index to) const {
    return {reader, address(from * right), left, to - from, right, pitch};
  }

  void read(Index offset, Index count, T* to) const {
    reader.read(address(offset), reinterpret_cast<Real<T>*>(to), count * PARTS<T>);
  }

  double squared_norm(Index offset, Index count) const {
    return reader.squares(address(offset), count * PARTS<T>);
  }

  // Some runs of entries, `step` apart, as the rows of a matrix. If `in_place` allows it, and no
  // entry has to be converted, they are not copied. Each row is readable to the end of a vector.
  View<T> block(Index offset, Index rows, Index count, Index step, Matrix<T>& buffer,
                bool in_place = true) const {
    const Index end = (left - 1) * pitch + size * right;
    if (in_place && !reader.converts && offset + (rows - 1) * step + padded<T>(count) <= end)
      return {reinterpret_cast<T*>(const_cast<char*>(address(offset))), rows, count, step};
    if (buffer.rows < rows || buffer.columns < count) buffer = Matrix<T>(rows, count);
    if (step == count && count * sizeof(T) < 512) {  // short runs that touch are read as one
      read(offset, rows * count, buffer.data);
      return {buffer.data, rows, count, count};
    }
    for (Index i = 0; i < rows; ++i) read(offset + i * step, count, buffer.row(i));
    return buffer.block(0, 0, rows, count);
  }

  Prefetch prefetch(Index offset, Index rows, Index count, Index step) const {
    if (!is_far() || rows < 1) return {};
    if (step == count) return {address(offset), 1, rows * count * entry_bytes(), 0};
    return {address(offset), rows, count * entry_bytes(), step * entry_bytes()};
  }
};

}  // namespace kernels
