"""A user's back end as commit fa1bdb7 asked for it, whose arrays cannot be changed. It is frozen.

Its arrays have no item assignment and no in-place operator, and it overrides no default.
"""

import operator

import numpy as np

from tuckeralt_backends import Backend


class Frozen:
    __array_ufunc__ = None

    def __init__(self, values):
        self.values = np.asarray(values).view()
        self.values.flags.writeable = False

    shape = property(lambda self: self.values.shape)
    ndim = property(lambda self: self.values.ndim)
    dtype = property(lambda self: self.values.dtype)
    strides = property(lambda self: self.values.strides)
    real = property(lambda self: Frozen(self.values.real))

    def __bool__(self):
        return bool(self.values)


def thawed(value):
    if isinstance(value, list | tuple):
        return type(value)(map(thawed, value))
    return value.values if isinstance(value, Frozen) else value


def lifted(function):
    def call(*arguments):
        with np.errstate(all="ignore"):
            out = function(*thawed(arguments))
        return tuple(map(Frozen, out)) if isinstance(out, tuple) else Frozen(out)

    return call


for name in "reshape", "swapaxes", "transpose", "conj", "sum", "max", "argmax":
    setattr(Frozen, name, lifted(getattr(np.ndarray, name)))
for name in "add sub mul truediv pow matmul and or lt le gt ge eq ne abs neg getitem".split():  # noqa: SIM905
    function = getattr(operator, f"__{name}__")
    setattr(Frozen, f"__{name}__", lifted(function))
    if hasattr(np.ndarray, f"__r{name}__"):
        setattr(Frozen, f"__r{name}__", lifted(lambda a, b, f=function: f(b, a)))


class Immutable(Backend):
    name = "immutable"

    def __init__(self, device=None):
        self.device = device or "cpu"

    @classmethod
    def owning(cls, array):
        return cls() if isinstance(array, Frozen) else None

    def to_numpy(self, array):
        return array.values

    asarray = staticmethod(lifted(np.asarray))
    zeros = staticmethod(lifted(np.zeros))
    contiguous = staticmethod(lifted(lambda array: np.asarray(array, order="C")))
    concatenate = staticmethod(lifted(np.concatenate))
    where = staticmethod(lifted(np.where))
    qr = staticmethod(lifted(np.linalg.qr))
    svd = staticmethod(lifted(lambda matrix: np.linalg.svd(matrix, full_matrices=False)))

    def eigh(self, matrix, count):
        values, vectors = np.linalg.eigh(matrix.values)
        return Frozen(values[..., ::-1]), Frozen(vectors[..., ::-1][..., :count])
