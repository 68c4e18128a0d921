"""What is compared, at which sizes. Each suite yields races."""

from dataclasses import dataclass, field, replace
from math import ceil
from pathlib import Path

import numpy as np

import tuckeralt as ta
from tuckeralt.datasets import random_tucker

from . import contenders, workloads
from .measure import NUMPY

RANK = 12, 11, 10
REAL, COMPLEX, LONG = (600, 550, 500), (480, 440, 400), (2048, 256, 256)


@dataclass(frozen=True)
class Settings:
    scale: float
    """Of each side of the synthetic tensors."""
    targets: list
    precisions: list
    data: Path | None

    def one_precision(self):
        return replace(self, precisions=self.precisions[:1])

    def shrunk(self, shape, least=RANK):
        return tuple(max(k + 1, ceil(n * self.scale)) for n, k in zip(shape, least, strict=True))


@dataclass(frozen=True)
class Race:
    """Contenders that run in turn on one tensor."""

    name: str
    tensor: np.ndarray
    rank: tuple
    contenders: list
    baseline: str = "TensorLy"
    arrays: dict = field(default_factory=dict)
    """The tensor on each target, if the sweeps are to be set against the machine's limit."""


def _label(tensor):
    return "×".join(map(str, tensor.shape))


def _in(precision, tensor):
    real = np.float64 if precision == "double" else np.float32
    return tensor.astype(
        np.result_type(real, np.complex64) if np.iscomplexobj(tensor) else real, copy=False
    )


def _races(settings, name, tensor, rank, make, limit=False):
    for precision in settings.precisions:
        data = _in(precision, tensor)
        arrays = {target: target.put(data) for target in settings.targets}
        entries = [c for target, array in arrays.items() for c in make(target, array, rank)]
        yield Race(name, data, rank, entries, arrays=arrays if limit else {})


def _pines(settings):
    step = 1 if settings.scale >= 0.5 else 2 if settings.scale > 0.1 else 4
    name = "Indian Pines" if step == 1 else f"Indian Pines, 1 in {step} of each index"
    return name, workloads.pines()[::step, ::step, ::step].copy("K"), (30, 30, 10)


def sweep(settings):
    """One sweep."""
    long_rank = tuple(ceil(k * settings.scale) for k in (80, 20, 20))
    for shape, rank, dtype in (
        (REAL, RANK, float),
        (COMPLEX, RANK, complex),
        (LONG, long_rank, float),
    ):
        tensor, planted = random_tucker(settings.shrunk(shape, rank), rank, 2**-4, dtype=dtype)

        def make(target, array, rank, planted=planted):
            start = [factor.astype(target.backend.dtype(array)) for factor in planted]
            return contenders.sweeps(target, array, rank, start)

        yield from _races(settings, _label(tensor), tensor, rank, make, limit=True)


def default(settings):
    """The default call, on the paper's real tensor at η = 2⁻⁴."""
    tensor, _ = random_tucker(settings.shrunk(REAL), RANK, 2**-4)
    yield from _races(settings, _label(tensor), tensor, RANK, contenders.default_calls)


def data(settings):
    """The default call, on the workloads."""
    for name, tensor, rank in workloads.every(settings.scale, settings.data):
        yield from _races(settings, name, tensor, rank, contenders.default_calls)


def bound(settings):
    """The default call with a bound on the error."""
    cases = [(*_pines(settings)[:2], (0.05, 0.02, 0.01))]
    if settings.data and settings.scale >= 1:
        cases.append(("Video", workloads.video(settings.data), (0.1, 0.05)))
    for name, tensor, errors in cases:
        for error in errors:
            entries = contenders.tucker(NUMPY, tensor, error=error)
            yield Race(f"{name}, error={error}", tensor, (), list(entries), "release")


def low_rank(settings):
    """A bound on a matrix of rank 4 with 1% noise, and on one with a tenth of its entries."""
    rng = np.random.default_rng(0)
    for side in settings.shrunk((1265, 4000), (20, 20)):
        matrix = rng.standard_normal((side, 4)) @ rng.standard_normal((4, side))
        matrix += 0.01 * matrix.std() * rng.standard_normal(matrix.shape)
        entries = contenders.tucker(NUMPY, matrix, error=0.05)
        yield Race(_label(matrix), matrix, (), list(entries), "release")


def high_order(settings):
    """A bound at order 5 and 6, on a few bursts in noise, beside the ST-HOSVD."""
    rng = np.random.default_rng(0)
    for shape in (30, 24, 20, 16, 21), (36, 14, 20, 4, 21, 14):
        tensor = 0.01 * rng.standard_normal([max(4, round(n * settings.scale**0.5)) for n in shape])
        for _ in range(6):
            burst = tuple(slice(at := rng.integers(n), at + max(1, n // 4)) for n in tensor.shape)
            tensor[burst] += rng.uniform(1, 5)
        for error in 0.1, 0.3:
            choice = {"ST-HOSVD": {"sequential": True}}
            entries = [
                *contenders.tucker(NUMPY, tensor, error=error),
                *contenders.variants(ta.hosvd, tensor, None, choice, error=error),
            ]
            yield Race(f"{_label(tensor)}, error={error}", tensor, (), entries, "ST-HOSVD")


def small(settings):
    """One sweep on a small tensor."""
    tensor, rank = random_tucker((20, 20, 20), 4, 2**-4)[0], (4, 4, 4)
    yield Race(_label(tensor), tensor, rank, list(contenders.short_sweeps(tensor, rank)))


def narrow(settings):
    """The default call on narrow dtypes. Memory is a share of their own bytes."""
    tensor = random_tucker(settings.shrunk((400, 400, 400)), RANK, 2**-10)[0]
    tensor = 100 + 100 / abs(tensor).max() * tensor
    for dtype in "uint8", "int16", "float16":
        array = tensor.astype(dtype)
        entries = contenders.tucker(NUMPY, array, RANK)
        yield Race(_label(array), array, RANK, list(entries), "release")


def hosvd(settings):
    """The truncated HOSVD."""
    yield from _races(settings.one_precision(), *_pines(settings), contenders.hosvds)


def batch(settings):
    """A batch of small tensors, beside a loop over them."""
    for name, tensors, rank in workloads.batches(settings.scale, settings.data):
        label = f"{len(tensors)} of {_label(tensors[0])}, {name}"
        yield from _races(settings.one_precision(), label, tensors, rank, contenders.batches)


def hard(settings):
    """The default call at η = 2⁻³, beside a start from the planted factors."""
    for shape, dtype in (REAL, float), (COMPLEX, complex):
        tensor, planted = random_tucker(settings.shrunk(shape), RANK, 2**-3, dtype=dtype)
        entries = contenders.variants(ta.tucker, tensor, RANK, {"planted start": {"init": planted}})
        entries = [*contenders.tucker(NUMPY, tensor, RANK), *entries]
        yield Race(_label(tensor), tensor, RANK, entries, "tuckeralt")


def growth(settings):
    """One sweep, on the real tensor and on one with a tenth of its entries."""
    for shrink in 10 ** (-1 / 3), 1:
        tensor, planted = random_tucker(settings.shrunk([n * shrink for n in REAL]), RANK, 2**-4)
        first = next(contenders.sweeps(NUMPY, tensor, RANK, planted))
        yield Race(_label(tensor), tensor, RANK, [first], first.name)


def variant(settings):
    """LOCG from a random start to 1e-8, and three sweeps of each HOOI solver."""
    name, cube, rank = _pines(settings)
    for method in ta.asi, ta.hooi:
        choices = {"plain": {}, "locg": {"accelerate": "locg"}}
        entries = contenders.variants(method, cube, rank, choices, init="random")
        yield Race(f"{name}, {method.__name__}", cube, rank, list(entries), "plain")
    rank = 20, ceil(45 * settings.scale**0.5), ceil(45 * settings.scale**0.5)
    tensor, planted = random_tucker(settings.shrunk((3000, 60, 60), rank), rank, 2**-4)
    choices = {solver: {"solver": solver} for solver in ("svd", "eig", "iterative", "auto")}
    entries = contenders.variants(ta.hooi, tensor, rank, choices, init=planted, tol=0, max_sweeps=3)
    yield Race(_label(tensor), tensor, rank, list(entries), "eig")


_ALL = data, sweep, small, default, bound, low_rank, high_order
_ALL += narrow, hosvd, batch, hard, growth, variant
SUITES = {suite.__name__: suite for suite in _ALL}
