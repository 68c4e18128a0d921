// The kernels as Python functions. Each returns None for operands that it does not take.
// `tuckeralt_backends/_cpu/kernels.py` describes their arguments.
#include <optional>

#include "arrays.hpp"
#include "polar.hpp"
#include "product.hpp"
#include "sparse.hpp"
#include "update.hpp"

namespace kernels {
namespace {

// Runs `body(item, threads)` for each item. Unless that takes only microseconds, other threads of
// Python's may run meanwhile.
template <class T, class Body>
void run_items(Index items, double work, int threads, const Body& body) {
  std::optional<nb::gil_scoped_release> released;
  if (work > THREAD_WORK / 4) released.emplace();
  for_items(items, threads_for<T>(work, threads), body);
}

// Four floats or, for a batch, an array with four rows.
nb::object scalars(std::vector<Measures>& each, int lead) {
  if (!lead) return nb::make_tuple(each[0][0], each[0][1], each[0][2], each[0][3]);
  const Array table = matrices(NPY_DOUBLE, 0, 1, 4, each.size());
  for (std::size_t i = 0; i < each.size(); ++i)
    for (int row = 0; row < 4; ++row) table.data<double>()[row * each.size() + i] = each[i][row];
  return table.object;
}

// The product with a matrix, or with its adjoint.
template <bool IS_ADJOINT>
nb::object mode_product(nb::handle tensor, nb::handle given, int mode, int threads) {
  const Array matrix(given);
  const Tensor x(tensor, matrix.lead());
  return with_type(matrix.type(), [&](auto zero) {
    using T = decltype(zero);
    const auto view = [&](Index i) {
      return IS_ADJOINT ? matrix.matrix<T>(i).adjoint() : matrix.matrix<T>(i);
    };
    const Stack<T> stack = x.stack<T>(mode);
    const Index rank = view(0).rows;
    require(view(0).columns == stack.size && matrix.items() == x.items());
    std::array<npy_intp, NPY_MAXDIMS> shape;
    std::copy_n(x.shape(), x.ndim(), shape.begin());
    shape[mode] = rank;
    const Array out(matrix.type(), x.ndim(), shape.data(), x.order.data());
    run_items<T>(x.items(), x.entries() * (rank + READ_WORK), threads, [&](Index i, int threads) {
      product(stack.item(i), view(i), out.data<T>() + i * stack.columns() * rank, threads);
    });
    return out.object;
  });
}

nb::object projected(nb::object tensor, nb::dict bases, nb::iterable modes) {
  for (const nb::handle mode : modes)
    tensor = mode_product<true>(tensor, nb::object(bases[mode]), nb::cast<int>(mode), 1);
  return tensor;
}

nb::object mode_gram(nb::handle tensor, int mode, int type, int lead, bool measures,
                     nb::handle signs, Index group, int threads) {
  const Tensor x(tensor, lead);
  return with_type(type, [&](auto zero) -> nb::object {
    using T = decltype(zero);
    const Stack<T> stack = x.stack<T>(mode);
    Sketch sketch;
    if (!signs.is_none()) {
      const Tensor all(signs, 0);
      require(all.type() == NPY_INT8 && all.ndim() == 1 && all.entries() == stack.columns() &&
              0 < group && group <= stack.columns());
      sketch = {all.data<std::int8_t>(), group};
    }
    require(!(lead && measures));
    const Array out = matrices(type, lead, x.items(), stack.size, stack.size);
    Norm norm;
    run_items<T>(
        x.items(), x.entries() * (stack.size / 2 + READ_WORK), threads, [&](Index i, int threads) {
          gram(stack.item(i), out.matrix<T>(i), threads, sketch, measures ? &norm : nullptr);
        });
    return measures ? nb::make_tuple(out.object, norm.total, norm.largest) : out.object;
  });
}

nb::object improve_basis(nb::handle tensor, nb::handle mode, nb::handle given, int steps,
                         double excess, int threads) {
  const Array basis(given);
  const Tensor x(tensor, basis.lead());
  const Index items = basis.items(), size = basis.size(-2), rank = basis.size(-1);
  const bool is_gram = mode.is_none();
  require(x.type() == basis.type() && x.items() == items && rank <= size && steps > 0);
  require(!is_gram || (x.ndim() == basis.ndim() && x.size(-2) == size));
  return with_type(basis.type(), [&](auto zero) -> nb::object {
    using T = decltype(zero);
    const Stack<T> stack = x.stack<T>(is_gram ? x.ndim() - 1 : nb::cast<int>(mode));
    require(stack.size == size);
    const Array out = matrices(basis.type(), x.lead, items, size, rank);
    std::vector<Measures> found(items);
    const double side = std::min(size, stack.columns());
    run_items<T>(
        items, x.entries() * (side / 2 + READ_WORK * rank), threads, [&](Index i, int threads) {
          const Update<T> update{basis.matrix<T>(i), out.matrix<T>(i), steps, excess, threads};
          found[i] = is_gram ? update.on_gram(x.matrix<T>(i)) : update.on_unfolding(stack.item(i));
        });
    return nb::make_tuple(out.object, scalars(found, x.lead));
  });
}

nb::object residual_norms(nb::handle first, nb::handle second, int threads) {
  const Array basis(first), image(second);
  require(basis.type() == image.type() && basis.lead() == image.lead() &&
          std::equal(basis.shape(), basis.shape() + basis.ndim(), image.shape()));
  return with_type(basis.type(), [&](auto zero) {
    using T = decltype(zero);
    std::vector<Measures> found(basis.items());
    run_items<T>(basis.items(), 2 * basis.entries() * (basis.size(-1) + READ_WORK), threads,
                 [&](Index i, int threads) {
                   found[i] = measure(Matrix<T>(basis.matrix<T>(i)), Matrix<T>(image.matrix<T>(i)),
                                      threads);
                 });
    return scalars(found, basis.lead());
  });
}

// The Q of the QR decomposition, or that of the polar decomposition.
template <bool IS_POLAR> nb::object orthonormal_basis(nb::handle given, int threads) {
  const Array matrix(given);
  const Index items = matrix.items(), rows = matrix.size(-2), columns = matrix.size(-1);
  require(columns <= rows);
  return with_type(matrix.type(), [&](auto zero) {
    using T = decltype(zero);
    const Array out = matrices(matrix.type(), matrix.lead(), items, rows, columns);
    run_items<T>(items, 4 * matrix.entries() * (columns + READ_WORK), threads,
                 [&](Index i, int threads) {
                   if constexpr (IS_POLAR) polar(matrix.matrix<T>(i), out.matrix<T>(i), threads);
                   else copy<T, T>(orthonormal(matrix.matrix<T>(i), threads), out.matrix<T>(i));
                 });
    return out.object;
  });
}

nb::object eigenpairs(nb::handle given, Index count, int threads) {
  const Array matrix(given);
  const Index items = matrix.items(), size = matrix.size(-1);
  require(matrix.size(-2) == size && 0 < count && count <= size);
  return with_type(matrix.type(), [&](auto zero) -> nb::object {
    using T = decltype(zero);
    const Array values(IS_SINGLE<T> ? NPY_FLOAT : NPY_DOUBLE, matrix.ndim() - 1, matrix.shape());
    const Array vectors = matrices(matrix.type(), matrix.lead(), items, size, count);
    run_items<T>(items, matrix.entries() * (4.0 * size + 500), threads, [&](Index i, int) {
      eigh(matrix.matrix<T>(i), values.data<Real<T>>() + i * size, vectors.matrix<T>(i));
    });
    return nb::make_tuple(values.object, vectors.object);
  });
}

nb::object sparse_product(nb::handle row_starts, nb::handle indices, nb::handle values,
                          nb::handle matrix, int threads) {
  const Tensor starts(row_starts, 0), columns(indices, 0);
  const Array weights(values), dense(matrix);
  require(starts.ndim() == 1 && columns.ndim() == 1 && weights.ndim() == 2 && dense.ndim() == 2);
  require(PyTypeNum_ISSIGNED(starts.type()) && starts.itemsize() >= 4 &&
          columns.type() == starts.type());
  require(weights.type() == dense.type() && weights.size(0) == columns.size(0));
  return with_type(dense.type(), [&](auto zero) {
    using T = decltype(zero);
    const Index height = starts.size(0) - 1;
    const Array out = matrices(dense.type(), 1, height, weights.size(1), dense.size(1));
    const auto run = [&](auto index) {
      using I = decltype(index);
      const nb::gil_scoped_release released;
      SparseProduct<T, I>{starts.data<I>(),
                          columns.data<I>(),
                          height,
                          weights.matrix<T>(),
                          Matrix<T>(dense.matrix<T>()),
                          out.data<T>()}
          .run(threads);
    };
    starts.itemsize() == 4 ? run(std::int32_t()) : run(std::int64_t());
    return out.object;
  });
}

nb::object reads(nb::handle tensor) {
  const Tensor x(tensor, 0);
  reader_for<double>(x.type(), x.itemsize());
  return nb::bool_(true);
}

// The instruction sets of this processor for which there may be a module, best first.
nb::list instruction_sets() {
  nb::list names;
#ifdef __x86_64__
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq"))
    names.append("avx512");
  if (has_avx2) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

// `kernel`, with None in place of the exceptions that leave the work to Python.
template <class... Given> auto or_none(nb::object (*kernel)(Given...)) {
  return [kernel](Given... given) -> nb::object {
    try {
      return kernel(given...);
    } catch (const Declined&) {
    } catch (const NotSolved&) {
    }
    return nb::none();
  };
}

}  // namespace
}  // namespace kernels

#define DEFINE_MODULE(name) NB_MODULE(name, module)  // which expands the name first

DEFINE_MODULE(MODULE_NAME) {
  using namespace kernels;
  if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
  const nb::arg any;
  module.def("mode_product", or_none(mode_product<false>));
  module.def("projected", or_none(projected));
  module.def("mode_gram", or_none(mode_gram), any, any, any, any, any, nb::arg().none(), any, any);
  module.def("improve_basis", or_none(improve_basis), any, nb::arg().none(), any, any, any, any);
  module.def("residual_norms", or_none(residual_norms));
  module.def("orthonormal", or_none(orthonormal_basis<false>));
  module.def("polar", or_none(orthonormal_basis<true>));
  module.def("eigh", or_none(eigenpairs));
  module.def("sparse_product", or_none(sparse_product));
  module.def("reads", or_none(reads));
  module.def("instruction_sets", instruction_sets);
}
