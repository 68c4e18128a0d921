"""The public calls, as `tuckeralt backends --check` makes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.arrays import to_host
from .._base.linalg import epsilon

RANK = 3
OBSERVED = 0.6, 0.2  # of the entries: under a mask, and in a list
SPIKES = 0.01  # of the entries
COMPLETION_SLACK = 2000  # in ε: the hidden entries are fitted less closely than the observed
_library: Any = import_module("tuckeralt")


class MissingExtraError(Exception):
    """The call needs a package that is not installed."""


class Trial(NamedTuple):
    """A tensor or a batch, on the host and on a back end, and each item's best error."""

    backend: Backend
    host: NDArray[Any]
    array: Array
    best: NDArray[np.float64]


class Answer(NamedTuple):
    """What a call gave, in the terms in which it is judged."""

    model: Callable[[], NDArray[Any]]
    """Forms the approximation on the host, once the call has been measured."""
    reported: Any = None
    """The relative error that the call claims."""
    orthonormal: Sequence[Array] = ()
    slack: float = 20
    """The rounding that the error may hold, in ε."""
    is_bound: bool = False
    """Whether an error below the expected one is right too."""

    @classmethod
    def of(cls, result: Any) -> Answer:
        return cls(lambda: to_host(result.to_tensor()), result.relative_error, result.factors)


Call = Callable[[Trial], Answer]


def at_rank(name: str, **options: Any) -> Call:
    def call(trial: Trial) -> Answer:
        method = getattr(_library, name)
        return Answer.of(method(trial.array, RANK, backend=trial.backend, **options))

    return call


def batched(method: str) -> Call:
    return at_rank("tucker_batch", method=method, tol=0, max_sweeps=3)


def within_error(trial: Trial) -> Answer:
    return Answer.of(_library.tucker(trial.array, error=1.1 * trial.best[0], backend=trial.backend))


def each_within_error(trial: Trial) -> Answer:
    bounds = 1.1 * trial.best
    return Answer.of(_library.tucker_batch(trial.array, error=bounds, backend=trial.backend))


def joined(trial: Trial) -> Answer:
    """The models of two parts are exact, and so is that of the two together."""
    parts = trial.array[:10], trial.array[10:]
    models = [_library.tucker(part, RANK, backend=trial.backend) for part in parts]
    return Answer.of(_library.tucker(_library.concatenate(models, 0), RANK))


def grown(trial: Trial) -> Answer:
    grower = _library.Incremental(1.1 * trial.best[0])
    for start in range(0, trial.host.shape[0], 32):
        grower.add(trial.array[start : start + 32])
    return Answer.of(grower.result())._replace(reported=None)  # which is only a bound


def streamed(trial: Trial) -> Answer:
    budget = trial.host.nbytes // 2
    return Answer.of(_library.tucker(trial.host, RANK, backend=trial.backend, memory=budget))


def sparse(trial: Trial) -> Answer:
    tensor = _library.SparseTensor(*_listed(trial, trial.host != 0), trial.host.shape)
    return Answer.of(_library.tucker(tensor, RANK, backend=trial.backend))


def masked(trial: Trial) -> Answer:
    seen = _observed(trial, OBSERVED[0])
    array = trial.backend.asarray(trial.host * seen, trial.host.dtype)
    result = _library.tucker(array, RANK, mask=seen, backend=trial.backend)
    return Answer.of(result)._replace(slack=COMPLETION_SLACK)


def robust(trial: Trial) -> Answer:
    spiked = np.where(_observed(trial, SPIKES), abs(trial.host).max(), trial.host)
    array = trial.backend.asarray(spiked, trial.host.dtype)
    result, _ = _library.robust_tucker(array, RANK, backend=trial.backend)
    return Answer.of(result)._replace(slack=COMPLETION_SLACK)


def completed(trial: Trial) -> Answer:
    entries = _listed(trial, _observed(trial, OBSERVED[1]))
    result = _library.complete(*entries, RANK, shape=trial.host.shape, backend=trial.backend)
    return Answer.of(result)._replace(slack=COMPLETION_SLACK)


def non_negative(trial: Trial) -> Answer:
    result = _library.non_negative_tucker(trial.array, RANK, backend=trial.backend)
    if min(to_host(part).min() for part in (result.core, *result.factors)) < 0:
        raise ArithmeticError("the model has a negative entry")
    return Answer.of(result)._replace(orthonormal=())


def stationary(trial: Trial) -> Answer:
    """The residual vanishes at the optimum, and elsewhere it is the one that the host finds."""
    result = _library.hosvd(trial.array, RANK, backend=trial.backend)
    dtype, limit = trial.host.dtype, epsilon(trial.host.dtype) ** 0.5
    shifted = [np.linalg.qr(to_host(factor) + 0.1)[0].astype(dtype) for factor in result.factors]
    for factors, expected in (result, 0), (shifted, _library.kkt_residual(trial.host, shifted)):
        if not abs((residual := _library.kkt_residual(trial.array, factors)) - expected) < limit:
            raise ArithmeticError(f"the KKT residual is {residual:.3e}, not {expected:.3e}")
    return Answer.of(result)


def packed(trial: Trial) -> Answer:
    if not find_spec("constriction"):
        raise MissingExtraError
    with TemporaryDirectory() as folder:
        _library.pack(trial.array, path := Path(folder, "check.tucker"), error=trial.best[0])
        result = _library.load(path)
    return Answer.of(result)._replace(orthonormal=(), is_bound=True)


def differentiated(trial: Trial) -> Answer:
    """The gradient of ‖core‖² in the tensor is twice the approximation."""
    array = trial.array.clone().requires_grad_()
    tracked = (_library.nn.tucker_batch if array.ndim > 3 else _library.nn.tucker)(array, RANK)
    (tracked.core * tracked.core.conj()).real.sum().backward()
    return Answer(lambda: to_host(array.grad) / 2, orthonormal=tracked.factors)


def projected(trial: Trial) -> Answer:
    layer = _library.nn.Projection.fit(trial.array.split(32), RANK, center=False)
    return Answer(lambda: to_host(layer.inverse(layer(trial.array))), orthonormal=layer.factors)


def compressed(trial: Trial) -> Answer:
    """The tensor is a convolution's weight. At its exact rank, a fit to data must keep it."""
    import torch

    weight, (outputs, inputs, width) = trial.array, trial.host.shape
    layer = torch.nn.Conv1d(inputs, outputs, width, bias=False, device="meta")
    layer.weight = torch.nn.Parameter(weight.clone())
    signals = np.random.default_rng(0).standard_normal((64, inputs, 2 * width))
    data = trial.backend.asarray(signals, trial.host.dtype).split(32)
    small = _library.nn.compress(layer, RANK, data=data)
    return Answer(lambda: to_host(small.weight), slack=COMPLETION_SLACK)


def _observed(trial: Trial, share: float) -> NDArray[np.bool_]:
    return np.random.default_rng(0).random(trial.host.shape) < share


def _listed(trial: Trial, chosen: NDArray[np.bool_]) -> tuple[Any, Array]:
    return np.nonzero(chosen), trial.backend.asarray(trial.host[chosen], trial.host.dtype)
