// NumPy's arrays as the kernels' stacks and views.
#pragma once

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <nanobind/nanobind.h>
#include <numpy/arrayobject.h>

#include <array>
#include <numeric>

#include "stack.hpp"

namespace kernels {

namespace nb = nanobind;

// Thrown for operands that the kernels do not take. Python then does the work.
struct Declined {};

inline void require(bool condition) {
  if (!condition) throw Declined();
}

// A plain array that is not empty, with aligned entries in the machine's byte order.
class Array {
 public:
  explicit Array(nb::handle given) : object(nb::borrow(given)) {
    require(PyArray_CheckExact(given.ptr()));
    require(PyArray_ISBEHAVED_RO(array()) && entries() > 0);
  }

  // A new array, whose axes lie in memory in this order, or else in C order.
  Array(int type, int ndim, const npy_intp* shape, const int* order = nullptr) {
    std::array<npy_intp, NPY_MAXDIMS> strides;
    PyArray_Descr* dtype = PyArray_DescrFromType(type);
    std::size_t step = PyDataType_ELSIZE(dtype);
    for (int i = ndim - 1; i >= 0 && order; --i) strides[order[i]] = step, step *= shape[order[i]];
    object = nb::steal(PyArray_NewFromDescr(&PyArray_Type, dtype, ndim, shape,
                                            order ? strides.data() : nullptr, nullptr, 0, nullptr));
    if (!object) throw nb::python_error();
  }

  int type() const { return PyArray_TYPE(array()); }
  int ndim() const { return PyArray_NDIM(array()); }
  const npy_intp* shape() const { return PyArray_SHAPE(array()); }
  Index size(int axis) const { return shape()[axis < 0 ? axis + ndim() : axis]; }
  Index stride(int axis) const { return PyArray_STRIDE(array(), axis < 0 ? axis + ndim() : axis); }
  Index itemsize() const { return PyArray_ITEMSIZE(array()); }
  Index entries() const {
    return std::accumulate(shape(), shape() + ndim(), Index(1), std::multiplies<>());
  }
  template <class T> T* data() const { return static_cast<T*>(PyArray_DATA(array())); }

  // For a matrix, or for a batch of matrices along one leading axis.
  int lead() const { return require(ndim() == 2 || ndim() == 3), ndim() - 2; }
  Index items() const { return lead() ? size(0) : 1; }
  template <class T> View<T> matrix(Index item = 0) const {
    constexpr Index BYTES = sizeof(T);
    require(stride(-2) % BYTES == 0 && stride(-1) % BYTES == 0);
    return {reinterpret_cast<T*>(data<char>() + item * stride(0)), size(-2), size(-1),
            stride(-2) / BYTES, stride(-1) / BYTES};
  }

  nb::object object;

 private:
  PyArrayObject* array() const { return reinterpret_cast<PyArrayObject*>(object.ptr()); }
};

// A new matrix or batch of matrices.
inline Array matrices(int type, int lead, Index items, Index rows, Index columns) {
  const npy_intp shape[] = {items, rows, columns};
  return Array(type, 2 + lead, shape + 1 - lead);
}

// Calls `work` with a zero of the C++ type that the kernels compute in for this dtype.
template <class Work> nb::object with_type(int type, const Work& work) {
  switch (type) {
    case NPY_FLOAT:
      return work(float());
    case NPY_DOUBLE:
      return work(double());
    case NPY_CFLOAT:
      return work(std::complex<float>());
    case NPY_CDOUBLE:
      return work(std::complex<double>());
    default:
      throw Declined();
  }
}

template <class R> Reader<R> reader_for(int type, Index bytes) {
  using As = Reader<R>;
  if (type == NPY_FLOAT || type == NPY_CFLOAT) return As::template of<float>();
  if (type == NPY_DOUBLE || type == NPY_CDOUBLE) return As::template of<double>();
  if (type == NPY_HALF) return As::template of<Half>();
  require(PyTypeNum_ISINTEGER(type) || type == NPY_BOOL);
  const bool is_signed = PyTypeNum_ISSIGNED(type);
  switch (bytes) {
    case 1:
      return is_signed ? As::template of<std::int8_t>() : As::template of<std::uint8_t>();
    case 2:
      return is_signed ? As::template of<std::int16_t>() : As::template of<std::uint16_t>();
    case 4:
      return is_signed ? As::template of<std::int32_t>() : As::template of<std::uint32_t>();
    default:
      return is_signed ? As::template of<std::int64_t>() : As::template of<std::uint64_t>();
  }
}

// An array with no gaps is a C-ordered one with its axes renamed. The `lead` axes of a batch must
// be the slowest.
struct Tensor : Array {
  std::array<int, NPY_MAXDIMS> order;  // the axes, from the slowest in memory to the fastest
  int lead;

  Tensor(nb::handle given, int lead) : Array(given), lead(lead) {
    require(0 <= lead && lead <= 1 && lead < ndim());
    std::iota(order.begin(), order.begin() + ndim(), 0);
    std::sort(order.begin() + lead, order.begin() + ndim(),
              [&](int a, int b) { return std::pair(-stride(a), a) < std::pair(-stride(b), b); });
    Index step = itemsize();
    for (int i = ndim() - 1; i >= 0; step *= size(order[i--]))
      require(size(order[i]) == 1 || stride(order[i]) == step);
  }

  Index items() const { return lead ? size(0) : 1; }

  // The first item, as a stack whose matrices have `mode` as their rows.
  template <class T> Stack<T> stack(int mode) const {
    require(lead <= mode && mode < ndim() && PyTypeNum_ISCOMPLEX(type()) == (PARTS<T> == 2));
    Index left = 1;
    for (int i = lead; order[i] != mode; ++i) left *= size(order[i]);
    return {reader_for<Real<T>>(type(), itemsize()), data<const char>(), left, size(mode),
            entries() / items() / left / size(mode)};
  }
};

}  // namespace kernels
