"""A strict stand-in for CuPy, over NumPy's values.

It is built from the real CuPy, which imports without a GPU: every name must exist there, and every
call must fit the real signature. Like CuPy, it refuses host operands and implicit conversion. It
has two devices, solves in the array's own precision, and has TF32 on, as CUPY_TF32=1 would. It
refuses work off the array's device, and a factorisation whose failure would be silent. Its
batched `eigh` and SVD lose orthonormality, as CuPy's Jacobi solvers do.
"""

import ast
import inspect
import operator
import sys
import threading
from contextlib import contextmanager
from functools import cache, reduce
from pathlib import Path
from types import ModuleType, SimpleNamespace

import cupy as real
import cupyx as realx
import cupyx.scipy.sparse as real_sparse
import numpy as np
import scipy.linalg
import scipy.sparse

from .meter import METER, WAITING, with_jacobi_drift

state = threading.local()
TF32 = real._core._routines_linalg.COMPUTE_TYPE_TF32
compute_type = [TF32]


class OutOfMemoryError(MemoryError):
    pass


def current():
    return getattr(state, "devices", [0])[-1]


class Device:
    def __init__(self, id=0):
        self.id = id

    def __enter__(self):
        state.devices = [*getattr(state, "devices", [0]), self.id]

    def __exit__(self, *_):
        state.devices.pop()


class Stream:
    """A copy lands only when it is waited for."""

    def __init__(self, non_blocking=False):
        self.copies, self.ordered, self.apart = [], False, non_blocking

    def record(self):
        return object()

    def wait_event(self, event):
        self.ordered = True

    def synchronize(self):
        while self.copies:
            target, source = self.copies.pop()
            target[...] = source
            METER.in_flight -= 1


class Pinned(np.ndarray):
    pass


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device=None):
        self._values, self.device = np.asarray(values), device or Device(current())
        owner = self._values
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        METER.hold(owner, owner.nbytes, OutOfMemoryError)

    def set(self, arr, stream):
        assert stream.ordered, "the copy may overwrite memory that is still in use"
        assert (arr.shape, arr.dtype, True) == (self.shape, self.dtype, self.flags.forc)
        METER.upload(arr.size, arr.nbytes, isinstance(arr, Pinned) and stream.apart)
        METER.in_flight += 1
        stream.copies.append((self._values, arr))

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    dtype = property(lambda self: self._values.dtype)
    strides = property(lambda self: self._values.strides)
    flags = property(lambda self: self._values.flags)
    real = property(lambda self: ndarray(self._values.real, self.device))
    imag = property(lambda self: ndarray(self._values.imag, self.device))

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        METER.reads.append(1)
        return bool(self._values)


def arrays_in(value):
    if isinstance(value, list | tuple):
        return [array for item in value for array in arrays_in(item)]
    return [value] if isinstance(value, ndarray) else []


def bare(value):
    if isinstance(value, np.ndarray):
        raise TypeError("unsupported operand: a NumPy array")
    if isinstance(value, list | tuple):
        return type(value)(map(bare, value))
    return value._values if isinstance(value, ndarray) else value


def wrapped(value, device=None):
    if isinstance(value, tuple | list):
        return tuple(map(wrapped, value))  # CuPy's solvers return plain tuples
    return ndarray(value, device) if isinstance(value, np.ndarray | np.generic) else value


def checked(original, function):
    """`function`, for calls that `original` would take too."""

    @cache
    def check(count, keywords):
        try:
            signature = inspect.signature(original)
        except ValueError:  # compiled, with no signature to read: allow no keywords
            assert not keywords, f"cannot check {keywords} against {original}"
        else:
            signature.bind(*range(count), **dict.fromkeys(keywords))

    def call(*args, **kwargs):
        check(len(args), tuple(kwargs))
        return function(*args, **kwargs)

    return call


def on_values(function, name, may_view=False):
    def call(*args, **kwargs):
        with np.errstate(all="ignore"):
            out, inputs = function(*bare(args), **kwargs), arrays_in(args)
        if may_view and (not np.size(out) or np.may_share_memory(out, inputs[0]._values)):
            return wrapped(out, inputs[0].device)
        assert len(getattr(state, "devices", [])) > 1, "work outside `with device`"
        assert all(x.device.id == current() for x in inputs), "an array is on another device"
        outputs = arrays_in(out := wrapped(out))
        METER.kernel(name, [x._values.size for x in inputs + outputs if x.dtype.char in "dD"])
        METER.allocations.extend(x._values.nbytes for x in outputs)
        return out

    return call


def solver(function, name):
    def solve(a, *rest, **options):
        checks = getattr(state, "linalg", None) == "raise"
        assert checks or name not in WAITING, "a failure would be silent"
        METER.solvers.append((name, a.shape))
        METER.reads.extend([1] * checks * {"cholesky": 1, "qr": 2}.get(name, 0))
        return function(a, *rest, **options)

    return on_values(solve, name)


def svd(a, full_matrices):
    u, s, vh = scipy.linalg.svd(a, full_matrices, check_finite=False, lapack_driver="gesvd")
    return (with_jacobi_drift(u), s, with_jacobi_drift(vh.mT).mT) if a.ndim > 2 else (u, s, vh)


def eigh(a):
    values, vectors = scipy.linalg.eigh(a, driver="evd", check_finite=False)
    return values, with_jacobi_drift(vectors) if a.ndim > 2 else vectors


def qr(a, mode):
    parts = scipy.linalg.qr(a, mode="economic", check_finite=False)
    return parts[1] if mode == "r" else parts


def cholesky(a):
    """Where it fails, what is left is not a factor, and nothing says so."""
    potrf = scipy.linalg.get_lapack_funcs("potrf", [a])
    return np.reshape([potrf(x, lower=1)[0] for x in a.reshape(-1, *a.shape[-2:])], a.shape)


def triangular(a, b, lower):
    trsm = scipy.linalg.get_blas_funcs("trsm", [a])
    pairs = zip(a.reshape(-1, *a.shape[-2:]), b.reshape(-1, *b.shape[-2:]), strict=True)
    return np.reshape([trsm(1, x, y, lower=lower) for x, y in pairs], b.shape)


def indexed(a, index):
    """CuPy has no scalars: one entry is a view, too."""
    index = np.index_exp[index]
    return a[index if any(part is ... for part in index) else (*index, ...)]


class csr_matrix:
    def __init__(self, arg1, shape):
        self.data, self.indices, self.indptr = arg1
        self.shape, self.has_canonical_format = shape, None
        METER.reads.append(2)  # CuPy checks both ends of indptr

    def __matmul__(self, other):
        METER.reads.extend([1] * (self.has_canonical_format is None))
        assert self.data.flags.c_contiguous, "cuSPARSE reads the values without strides"
        return on_values(self._product, "spmm")(self.data, self.indices, self.indptr, other)

    def _product(self, data, indices, indptr, other):
        matrix = scipy.sparse.csr_array((data, indices, indptr), self.shape)
        assert matrix.has_canonical_format, "cuSPARSE needs sorted and distinct columns"
        copies_of([other] * (not other.flags.f_contiguous))
        return np.asfortranarray(matrix @ other)


def copies_of(arrays):
    """The temporaries that a call makes inside CuPy."""
    METER.kernels.extend("copy" for _ in arrays)
    return [ndarray(np.empty_like(x)) for x in arrays]


def vdot(a, b):
    ndarray(np.empty(a.shape, np.result_type(a, b)))  # CuPy forms every term
    return np.vdot(a, b)


def empty_pinned(shape, dtype):
    pinned = np.empty(shape, dtype).view(Pinned)
    METER.pinned_bytes.append(pinned.nbytes)
    return pinned


def gemm(transa, transb, a, b):
    """As CuPy's, it copies an operand that cuBLAS cannot conjugate where it lies."""
    assert (a.ndim, b.ndim, a.dtype) == (2, 2, b.dtype)
    assert a.size * b.size, "cuBLAS refuses a leading dimension of 0"
    pairs = (transa, a), (transb, b)
    copies_of([x for how, x in pairs if how == "H" and not x.flags.f_contiguous])
    return np.asfortranarray(matmul(*({"N": x, "H": x.conj().T}[how] for how, x in pairs)))


def matmul(a, b):
    if max(a.ndim, b.ndim) > 2:
        copies_of([x for x in (a, b) if not x.flags.c_contiguous])
    else:
        copies_of([x for x in (a, b) if x.ndim == 2 and not x.flags.forc])
    if compute_type == [TF32] and a.dtype.char in "fF":  # ten bits of the mantissa are left
        a, b = ((x.copy().view("u4") & 0xFFFFE000).view(x.dtype) for x in (a, b))
    return a @ b


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray) and a.device.id == current():
        return on_values(np.asarray, "copy", may_view=True)(a, dtype, order)
    values = np.array(getattr(a, "_values", a), dtype, order=order or "K")
    if not isinstance(a, ndarray):  # CuPy converts on the host, into pinned memory
        METER.upload(values.size, values.nbytes)
        METER.pinned_bytes.append(values.nbytes)
    return ndarray(values)


def asnumpy(a):
    METER.reads.append(a._values.size)
    return a._values.copy()


@contextmanager
def errstate(linalg):
    before, state.linalg = getattr(state, "linalg", None), linalg
    try:
        yield
    finally:
        state.linalg = before


for name in ["reshape", "swapaxes", "transpose", "view", "conj", "sum", "max", "argmax"]:
    method = on_values(getattr(np.ndarray, name), name, name not in ("sum", "max", "argmax"))
    setattr(ndarray, name, checked(getattr(real.ndarray, name), method))
ndarray.__getitem__ = on_values(indexed, "take", may_view=True)
for name in "add sub mul truediv pow matmul and or lt le gt ge eq ne abs neg iadd setitem".split():  # noqa: SIM905
    function = matmul if name == "matmul" else getattr(operator, f"__{name}__")
    assert hasattr(real.ndarray, f"__{name}__")
    setattr(ndarray, f"__{name}__", on_values(function, name))
    if hasattr(real.ndarray, f"__r{name}__"):
        setattr(ndarray, f"__r{name}__", on_values(lambda a, b, f=function: f(b, a), name))

POOL = {"free_bytes": int, "free_all_blocks": METER.restart_peak, "total_bytes": lambda: METER.peak}
NAMES = {
    "asarray": asarray,
    "asnumpy": asnumpy,
    "empty": lambda shape, dtype: ndarray(np.full(shape, 99, dtype)),
    **{n: on_values(getattr(np, n), n) for n in ("zeros", "concatenate", "where")},
    "vdot": on_values(vdot, "vdot"),
    **{f"linalg.{f.__name__}": solver(f, f.__name__) for f in (svd, eigh, qr, cholesky)},
    "_core.get_compute_type": lambda dtype: compute_type[0],
    "_core.set_compute_type": lambda dtype, kind: compute_type.__setitem__(0, kind),
    "cuda.Device": Device,
    "cuda.get_current_stream": Stream,
    "cuda.runtime.getDeviceCount": lambda: 2,
    "cuda.runtime.getDevice": current,
    "cuda.runtime.memGetInfo": lambda: (METER.free, METER.capacity),
    "get_default_memory_pool": lambda: SimpleNamespace(**POOL),
}


def arguments_in(package, path, function):
    """For a module that needs cuBLAS to be imported, so that its source has to tell."""
    source = ast.parse((Path(package.__file__).parent / path).read_text())
    (found,) = (node for node in source.body if getattr(node, "name", None) == function)
    return [argument.arg for argument in found.args.args]


def install():
    cupy, cupyx = ModuleType("cupy"), ModuleType("cupyx")
    cupy.ndarray, cupy.linalg = ndarray, SimpleNamespace()
    cupy.cuda, cupy._core = (
        SimpleNamespace(runtime=SimpleNamespace(), Stream=Stream),
        SimpleNamespace(),
    )
    assert all(hasattr(real.cuda.Stream, name) for name in vars(Stream) if name[0] != "_")
    cupy.cuda.memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)
    assert all(hasattr(real.cuda.MemoryPool, name) for name in POOL)
    for path, function in NAMES.items():
        *parents, name = path.split(".")
        original = reduce(getattr, path.split("."), real)
        setattr(reduce(getattr, parents, cupy), name, checked(original, function))
    cupyx.errstate = checked(realx.errstate, errstate)
    cupyx.empty_pinned = checked(realx.empty_pinned, empty_pinned)
    assert {"a", "b", "lower"} < set(
        arguments_in(realx, "scipy/linalg/_solve_triangular.py", "solve_triangular")
    )
    assert arguments_in(real, "cublas.py", "gemm")[:4] == ["transa", "transb", "a", "b"]
    sys.modules["cupy.cublas"] = SimpleNamespace(gemm=on_values(gemm, "gemm"))
    solve = solver(triangular, "triangular")
    sys.modules["cupyx.scipy.linalg"] = SimpleNamespace(solve_triangular=solve)
    constructor = real_sparse._compressed._compressed_sparse_matrix
    assert list(inspect.signature(constructor).parameters)[:2] == ["arg1", "shape"]
    assert real_sparse.csr_matrix.has_canonical_format.fset
    sys.modules["cupyx.scipy.sparse"] = SimpleNamespace(csr_matrix=csr_matrix)
    sys.modules.update(cupy=cupy, cupyx=cupyx)
