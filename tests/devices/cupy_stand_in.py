"""A strict stand-in for CuPy, over NumPy's values.

It is built from the real CuPy, which imports without a GPU: every name must exist there, and every
call must fit the real signature. Like CuPy, it refuses host operands and implicit conversion. It
has two devices, solves in the array's own precision, and has TF32 on, as CUPY_TF32=1 would. It
refuses work off the array's device, and a factorisation whose failure would be silent.
"""

import ast
import inspect
import operator
import sys
import threading
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType, SimpleNamespace

import cupy as real
import cupyx as realx
import numpy as np
import scipy.linalg

from .meter import METER, WAITING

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
        for target, source in self.copies:
            target[...] = source


class Pinned(np.ndarray):
    pass


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device=None):
        self._values, self.device = np.asarray(values), device or Device(current())
        if self._values.nbytes > METER.capacity:
            raise OutOfMemoryError("the stand-in is full")

    def set(self, arr, stream):
        assert stream.ordered, "the copy may overwrite memory that is still in use"
        METER.uploads.append(arr.size)
        if isinstance(arr, Pinned) and stream.apart:
            METER.overlapped.append(arr.size)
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

    def call(*args, **kwargs):
        try:
            signature = inspect.signature(original)
        except ValueError:  # compiled, with no signature to read: allow no keywords
            assert not kwargs, f"cannot check {kwargs} against {original}"
        else:
            signature.bind(*args, **kwargs)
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
        METER.kernels.append(name)
        METER.allocations.extend(x._values.nbytes for x in arrays_in(wrapped(out)))
        return wrapped(out)

    return call


def solver(function, name):
    def solve(a, *rest, **options):
        checks = getattr(state, "linalg", None) == "raise"
        assert checks or name not in WAITING, "a failure would be silent"
        METER.solvers.append((name, a.shape))
        METER.reads.extend([1] * (checks and name == "cholesky"))
        return function(a, *rest, **options)

    return on_values(solve, name)


def svd(a, full_matrices):
    return scipy.linalg.svd(a, full_matrices, check_finite=False, lapack_driver="gesvd")


def eigh(a):
    return scipy.linalg.eigh(a, driver="evd", check_finite=False)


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


def add_at(a, indices, b):
    assert a.dtype.kind != "c", "cupy.add.at takes no complex numbers"
    np.add.at(a, indices, b)


def gemm(transa, transb, a, b):
    """As CuPy's, it copies an operand that cuBLAS cannot conjugate where it lies."""
    assert (a.ndim, b.ndim, a.dtype) == (2, 2, b.dtype)
    assert a.size * b.size, "cuBLAS refuses a leading dimension of 0"
    pairs = (transa, a), (transb, b)
    METER.kernels.extend("copy" for how, x in pairs if how == "H" and not x.flags.f_contiguous)
    return np.asfortranarray(matmul(*({"N": x, "H": x.conj().T}[how] for how, x in pairs)))


def matmul(a, b):
    METER.kernels.extend("copy" for x in (a, b) if x.ndim == 2 and not x.flags.forc)
    if compute_type == [TF32] and a.dtype.char in "fF":  # ten bits of the mantissa are left
        a, b = ((x.copy().view("u4") & 0xFFFFE000).view(x.dtype) for x in (a, b))
    return a @ b


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray) and a.device.id == current():
        return on_values(np.asarray, "copy", may_view=True)(a, dtype, order)
    if not isinstance(a, ndarray):
        METER.uploads.append(np.size(a))
    return ndarray(np.array(getattr(a, "_values", a), dtype, order=order or "K"))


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


for name in ["reshape", "swapaxes", "transpose", "conj", "sum", "max", "argmax"]:
    method = on_values(getattr(np.ndarray, name), name, name not in ("sum", "max", "argmax"))
    setattr(ndarray, name, checked(getattr(real.ndarray, name), method))
ndarray.__getitem__ = on_values(indexed, "take", may_view=True)
for name in "add sub mul truediv pow matmul and or lt le gt ge eq ne abs neg iadd setitem".split():  # noqa: SIM905
    function = matmul if name == "matmul" else getattr(operator, f"__{name}__")
    assert hasattr(real.ndarray, f"__{name}__")
    setattr(ndarray, f"__{name}__", on_values(function, name))
    if hasattr(real.ndarray, f"__r{name}__"):
        setattr(ndarray, f"__r{name}__", on_values(lambda a, b, f=function: f(b, a), name))

NAMES = {
    "asarray": asarray,
    "asnumpy": asnumpy,
    "empty": lambda shape, dtype: ndarray(np.full(shape, 99, dtype)),
    **{n: on_values(getattr(np, n), n) for n in ("zeros", "concatenate", "where", "vdot")},
    **{f"linalg.{f.__name__}": solver(f, f.__name__) for f in (svd, eigh, qr, cholesky)},
    "_core.get_compute_type": lambda dtype: compute_type[0],
    "_core.set_compute_type": lambda dtype, kind: compute_type.__setitem__(0, kind),
    "add.at": on_values(add_at, "add.at"),
    "cuda.Device": Device,
    "cuda.get_current_stream": Stream,
    "cuda.runtime.getDeviceCount": lambda: 2,
    "cuda.runtime.getDevice": current,
    "cuda.runtime.memGetInfo": lambda: (METER.capacity, METER.capacity),
    "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0),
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
    cupy.add = SimpleNamespace()
    cupy.cuda.memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(real.cuda.MemoryPool, "free_bytes")
    for path, function in NAMES.items():
        *parents, name = path.split(".")
        original = reduce(getattr, path.split("."), real)
        setattr(reduce(getattr, parents, cupy), name, checked(original, function))
    cupyx.errstate = checked(realx.errstate, errstate)
    cupyx.empty_pinned = checked(realx.empty_pinned, lambda *given: np.empty(*given).view(Pinned))
    assert {"a", "b", "lower"} < set(
        arguments_in(realx, "scipy/linalg/_solve_triangular.py", "solve_triangular")
    )
    assert arguments_in(real, "cublas.py", "gemm")[:4] == ["transa", "transb", "a", "b"]
    sys.modules["cupy.cublas"] = SimpleNamespace(gemm=on_values(gemm, "gemm"))
    solve = solver(triangular, "triangular")
    sys.modules["cupyx.scipy.linalg"] = SimpleNamespace(solve_triangular=solve)
    sys.modules.update(cupy=cupy, cupyx=cupyx)
