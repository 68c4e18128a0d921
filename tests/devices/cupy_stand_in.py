"""A strict stand-in for CuPy, over NumPy's values.

It is built from the real CuPy, which imports without a GPU: every name must exist there, and every
call must fit the real signature. Like CuPy, it refuses host operands and implicit conversion. It
also refuses work off the array's device, and a factorisation whose failure would be silent.
"""

import inspect
import operator
import sys
import threading
from contextlib import contextmanager
from functools import reduce
from types import ModuleType, SimpleNamespace

import cupy as real
import cupyx as realx
import numpy as np

from .meter import METER

state = threading.local()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, id=0):
        self.id = id

    def __enter__(self):
        state.entered = getattr(state, "entered", 0) + 1

    def __exit__(self, *_):
        state.entered -= 1


class ndarray:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, values):
        self._values = np.asarray(values)
        if self._values.nbytes > METER.capacity:
            raise OutOfMemoryError("the stand-in is full")

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    dtype = property(lambda self: self._values.dtype)
    strides = property(lambda self: self._values.strides)
    real = property(lambda self: ndarray(self._values.real))

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        METER.reads.append(1)
        return bool(self._values)

    def __getitem__(self, index):
        return ndarray(self._values[bare(index)])


def bare(value):
    if isinstance(value, np.ndarray):
        raise TypeError("unsupported operand: a NumPy array")
    if isinstance(value, list | tuple):
        return type(value)(map(bare, value))
    return value._values if isinstance(value, ndarray) else value


def wrapped(value):
    if isinstance(value, tuple):
        return tuple(map(wrapped, value))  # CuPy's solvers return plain tuples
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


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


def on_values(function, kernel=True, solver=False):
    def call(*args, **kwargs):
        assert not kernel or getattr(state, "entered", 0), "work outside `with device`"
        assert not solver or getattr(state, "linalg", None) == "raise", "a failure would be silent"
        return wrapped(function(*bare(args), **kwargs))

    return call


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return ndarray(np.asarray(a._values, dtype, order))
    METER.uploads.append(np.size(a))
    return ndarray(np.array(a, dtype, order=order or "K"))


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
    method = on_values(getattr(np.ndarray, name), kernel=name in ("conj", "sum", "max", "argmax"))
    setattr(ndarray, name, checked(getattr(real.ndarray, name), method))
for name in "add sub mul truediv pow matmul and or lt le gt ge eq ne abs neg iadd setitem".split():  # noqa: SIM905
    function = getattr(operator, f"__{name}__")
    assert hasattr(real.ndarray, f"__{name}__")
    setattr(ndarray, f"__{name}__", on_values(function))
    if hasattr(real.ndarray, f"__r{name}__"):
        setattr(ndarray, f"__r{name}__", on_values(lambda a, b, f=function: f(b, a)))

NAMES = {
    "asarray": asarray,
    "asnumpy": asnumpy,
    **{name: on_values(getattr(np, name)) for name in ("zeros", "concatenate", "where")},
    **{f"linalg.{n}": on_values(getattr(np.linalg, n), solver=True) for n in ("svd", "eigh", "qr")},
    "cuda.Device": Device,
    "cuda.runtime.getDeviceCount": lambda: 1,
    "cuda.runtime.getDevice": lambda: 0,
    "cuda.runtime.memGetInfo": lambda: (METER.capacity, METER.capacity),
    "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0),
}


def install():
    cupy, cupyx = ModuleType("cupy"), ModuleType("cupyx")
    cupy.ndarray, cupy.linalg = ndarray, SimpleNamespace()
    cupy.cuda = SimpleNamespace(runtime=SimpleNamespace())
    cupy.cuda.memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(real.cuda.MemoryPool, "free_bytes")
    for path, function in NAMES.items():
        *parents, name = path.split(".")
        original = reduce(getattr, path.split("."), real)
        setattr(reduce(getattr, parents, cupy), name, checked(original, function))
    cupyx.errstate = checked(realx.errstate, errstate)
    sys.modules.update(cupy=cupy, cupyx=cupyx)
