"""Checks of the user's arguments. An error says what came, and what was expected."""

from __future__ import annotations

import operator
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence, Set
from math import isfinite, prod
from numbers import Real
from typing import Any, SupportsIndex, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .._base.cached import cached_property
from .._base.labels import Dims
from .._base.linalg import epsilon
from .._base.tolerances import SMALLEST_ERROR
from .._core.workspace import storage

Integers: TypeAlias = SupportsIndex | Sequence[SupportsIndex] | NDArray[np.integer[Any]]
Modes: TypeAlias = Integers | str | Sequence[str]
Rank: TypeAlias = Integers | float | Mapping[int, int] | Mapping[str, int]
Seed: TypeAlias = int | np.random.Generator | None
Choice = TypeVar("Choice")

STARTS = dict.fromkeys(["auto", "hosvd", "st-hosvd", "random"])
MAX_SWEEPS = 2000


def integer(value: Any, name: str, least: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}; got {number}")
    return number


def real(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not isfinite(value) or value < 0:
        raise ValueError(f"{name} must be finite and not negative; got {value!r}")
    return float(value)


def choice(value: Any, name: str, choices: Mapping[Any, Choice]) -> Choice:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return choices[value]


def stopping(tol: Any, max_sweeps: Any) -> None:
    integer(max_sweeps, "max_sweeps", 0)
    if tol is not None:
        real(tol, "tol")


def precision(value: Any) -> np.dtype[Any]:
    """float32 or float64, from a real or complex dtype of NumPy, PyTorch or JAX, or its name."""
    name = str(value).removeprefix("torch.") if type(value).__module__ == "torch" else value
    message = f"dtype must be float32, float64, complex64 or complex128; got {value!r}"
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError):
        known = isinstance(name, str)  # such as PyTorch's bfloat16
        raise (ValueError if known else TypeError)(message) from None
    if dtype.char not in "fdFD":
        raise ValueError(message)
    return np.dtype(dtype.char.lower())


def generator(seed: Seed) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return cast(np.random.Generator, _Seeded(integer(seed, "seed", 0)))


class _Seeded:
    """A generator that is made at its first use. Many small calls draw nothing."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


def is_scalar(value: Any) -> bool:
    return (
        getattr(value, "ndim", None) == 0
        or isinstance(value, str)
        or not hasattr(value, "__iter__")
    )


def modes(value: Any, order: int, name: str = "modes", dims: Dims = ()) -> list[int]:
    """Distinct modes, counted from 0, in the user's order. They may be named, if `dims` are."""
    if value is None:
        return list(range(order))
    found: list[int] = []
    for item in [value] if is_scalar(value) else value:
        if isinstance(item, str) and dims:
            if item not in dims:
                raise ValueError(f"{name} names {item!r}, but the dimensions are {dims}")
            item = dims.index(item)
        mode = integer(item, f"each of {name}")
        if not -order <= mode < order:
            raise ValueError(f"{name} names mode {mode}, but the tensor has {order} modes")
        if mode % order in found:
            raise ValueError(f"{name} repeats mode {mode % order}")
        found.append(mode % order)
    if not found and name == "modes":
        raise ValueError("modes is empty; name at least one mode to compress")
    return found


def modes_for(rank: Any, value: Any, order: int, dims: Dims = ()) -> list[int]:
    """The modes to compress. By default they are all, or those that a mapping gives a rank."""
    if value is None and isinstance(rank, Mapping):
        return sorted(_by_mode(rank, order, dims))
    return modes(value, order, "modes", dims)


def _by_mode(rank: Mapping[Any, Any], order: int, dims: Dims) -> dict[int, Any]:
    if not rank:
        raise ValueError("rank is empty; give at least one mode a rank")
    return dict(zip(modes(list(rank), order, "rank's keys", dims), rank.values(), strict=True))


def is_auto(rank: object) -> bool:
    return isinstance(rank, str) and rank == "auto"


def refuse_unordered(rank: object) -> None:
    if isinstance(rank, Set):
        raise TypeError(
            f"rank is a set, which has no order; got {rank!r}. Pass a tuple, or a dict by mode"
        )


def ranks(
    value: Any, shape: Sequence[int], compressed: Sequence[int], dims: Dims = ()
) -> dict[int, int]:
    """The rank of each compressed mode, in the order of `compressed`."""
    refuse_unordered(value)
    if is_auto(value):
        raise TypeError(
            'only tucker and hosvd take rank="auto", as does tucker_batch. Let one of them fit the '
            "data, with no constraint, and pass the rank that it finds"
        )
    if isinstance(value, Mapping):
        given = _by_mode(value, len(shape), dims)
        if outside := given.keys() - compressed:
            raise ValueError(
                f"rank names mode {min(outside)}, which is not among the modes {tuple(compressed)}"
            )
        value = [given.get(mode, shape[mode]) for mode in compressed]
    if isinstance(value, float | np.floating):
        return _ranks_for_share(float(value), shape, compressed)
    if is_scalar(value):
        rank = integer(value, "rank", 1)
        return {mode: min(rank, shape[mode]) for mode in compressed}
    if len(value := list(value)) != len(compressed):
        raise ValueError(
            f"rank has {len(value)} entries, but there are {len(compressed)} modes to compress: "
            f"{tuple(compressed)}"
        )
    found = {}
    for mode, item in zip(compressed, value, strict=True):
        found[mode] = integer(item, f"the rank of mode {mode}", 1)
        if found[mode] > shape[mode]:
            raise ValueError(
                f"the rank of mode {mode} is {found[mode]}, more than its size {shape[mode]}"
            )
    return found


def _ranks_for_share(
    share: float, shape: Sequence[int], compressed: Collection[int]
) -> dict[int, int]:
    """Ranks in proportion to the sizes, such that core and factors take `share` of the entries."""
    from scipy.optimize import brentq

    if not 0 < share <= 1:
        raise ValueError(
            f"a float rank is the share of the entries to keep, in (0, 1]; got {share}. "
            "For a number of columns, pass an int."
        )
    squares = sum(shape[mode] ** 2 for mode in compressed) / prod(shape)
    scale = brentq(lambda c: c ** len(compressed) + squares * c - share, 0, 1)

    def at(scale: float) -> dict[int, int]:
        return {m: min(shape[m], max(1, round(scale * shape[m]))) for m in compressed}

    if fillable(shape, at(scale)) == at(scale):
        return at(scale)
    # Give what the longest mode cannot use to the others.
    budget, scales = share * prod(shape), np.linspace(0, 1, 4 * min(max(shape), 2**14) + 1)
    fitting = bisect_right(scales, budget, key=lambda c: storage(shape, fillable(shape, at(c))))
    return fillable(shape, at(scales[max(0, fitting - 1)]))


def fillable(shape: Sequence[int], ranks: Mapping[int, int]) -> dict[int, int]:
    """Without the columns that the core cannot fill: no rank above the product of the others."""
    core = prod(ranks.get(mode, size) for mode, size in enumerate(shape))
    return {mode: min(rank, core // rank) for mode, rank in ranks.items()}


def one_target(rank: object, error: object) -> None:
    if (rank is None) == (error is None):
        raise ValueError(f"give either rank or error; got {'neither' if rank is None else 'both'}")


def error_bound(value: Any, dtype: np.dtype[Any]) -> float:
    error, least = real(value, "error"), SMALLEST_ERROR * epsilon(dtype)
    if error >= 1:
        raise ValueError(f"error is relative to the tensor's norm and must be below 1; got {value}")
    if error < least:
        advice = ". Work in double precision" if epsilon(dtype) > epsilon(np.float64) else ""
        raise ValueError(
            f"error={value} cannot be guaranteed in {dtype}, whose limit is "
            f"{1.005 * least:.2e}{advice}"
        )
    return error
