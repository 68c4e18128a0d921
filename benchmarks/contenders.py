"""Our calls and the peers', behind one interface. No peer's setting is weakened."""

import io
import time
from collections.abc import Callable
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import tensorly
from tensorly import decomposition

import tuckeralt as ta

from . import release
from .measure import NUMPY, Target

SWEEPS = 7  # in a run that times sweeps. The last four are timed: two of our two-sweep cycles.


@dataclass(frozen=True)
class Outcome:
    core: Any
    factors: Any
    sweeps: int | None = None
    passes: float | None = None
    """For a peer, as its source takes them."""
    seconds: float | None = None
    """For one sweep, where that is what is timed."""


@dataclass(frozen=True)
class Contender:
    name: str
    target: Target
    call: Callable[[], Any]
    arithmetic: str = ""
    """The library that computes, if it is not the one that holds the tensor."""


def of_result(result):
    return Outcome(*result, result.sweeps, result.passes)


def ours(name, target, call, arithmetic=""):
    """`call` of this library, and of the release if that is at hand and has the back end."""
    yield Contender(name, target, lambda: call(ta), arithmetic)
    if target.name in ("numpy", "torch") and (old := release.load()):
        yield Contender(name.replace("tuckeralt", "release"), target, lambda: call(old), arithmetic)


def tucker(target, array, *rank, **options):
    """The default call. If it hands the array to NumPy, then also the call that keeps it."""

    def call(library, **more):
        return of_result(library.tucker(array, *rank, **options, **more))

    handed = target.name != "numpy" and target.backend.shortcut(array)
    yield from ours("tuckeralt", target, call, handed[0].name if handed else "")
    if handed:
        yield Contender(
            f"tuckeralt on {target.name}", target, lambda: call(ta, backend=target.name)
        )


def sweeps(target, array, rank, start):
    """The same HOOI sweeps from the same start, and ASI's."""
    order = len(rank)

    def timed(method):
        result = method(array, rank, init=start, tol=0, max_sweeps=SWEEPS)
        extra = method(array, rank, init=start, tol=0, max_sweeps=SWEEPS - 4).passes
        return Outcome(
            *result, SWEEPS, (result.passes - extra) / 4, np.mean(result.history.seconds[-4:])
        )

    def peer():
        init = None, [target.put(factor) for factor in start]
        with _tensorly_on(target), Stopwatch("variation") as watch:
            parts = decomposition.tucker(
                array, rank, init=init, n_iter_max=SWEEPS, tol=0, verbose=True
            )
        return Outcome(*parts, SWEEPS, order + 1, watch.sweep())

    yield from ours("tuckeralt hooi", target, lambda lib: timed(lib.hooi))
    yield from ours("tuckeralt asi", target, lambda lib: timed(lib.asi))
    yield Contender("TensorLy", target, peer)
    if dense := _for_pyttb(target, array):
        import pyttb

        def other():
            with Stopwatch("fitdelta") as watch:
                model = pyttb.tucker_als(dense, rank, stoptol=0, maxiters=SWEEPS, init=list(start))[
                    0
                ]
            return Outcome(model.core.data, model.factor_matrices, SWEEPS, order, watch.sweep())

        yield Contender("pyttb", target, other)


def default_calls(target, array, rank):
    order = len(rank)

    def peer():
        with _tensorly_on(target):
            parts, errors = decomposition.tucker(array, rank, return_errors=True)
        return Outcome(*parts, len(errors), (order + 1) * len(errors))

    yield from tucker(target, array, rank)
    yield Contender("TensorLy", target, peer)
    if dense := _for_pyttb(target, array):
        import pyttb

        def other():
            np.random.seed(0)  # noqa: NPY002  (pyttb draws its start from the global generator)
            model, _, facts = pyttb.tucker_als(dense, rank, printitn=0)
            count = facts["iters"] + 1
            return Outcome(model.core.data, model.factor_matrices, count, order * count)

        yield Contender("pyttb", target, other)


def short_sweeps(tensor, rank):
    """Sweeps that are too short to time one by one, from a start that costs nothing."""
    start = ta.hosvd(tensor, rank).factors

    def timed(method):
        result = method(tensor, rank, init=start, tol=0, max_sweeps=10 * SWEEPS)
        return Outcome(*result, result.sweeps, seconds=np.median(result.history.seconds))

    yield from ours("tuckeralt hooi", NUMPY, lambda lib: timed(lib.hooi))
    yield from ours("tuckeralt asi", NUMPY, lambda lib: timed(lib.asi))


def hosvds(target, array, rank):
    def peer():
        with _tensorly_on(target):
            return Outcome(*decomposition.tucker(array, rank, n_iter_max=0))

    yield Contender("tuckeralt", target, lambda: Outcome(*ta.hosvd(array, rank)))
    yield Contender(
        "tuckeralt sequential", target, lambda: Outcome(*ta.hosvd(array, rank, sequential=True))
    )
    yield Contender("TensorLy", target, peer)
    if dense := _for_pyttb(target, array):
        import pyttb

        def other():
            model = pyttb.hosvd(dense, 0, verbosity=0, ranks=list(rank))
            return Outcome(model.core.data, model.factor_matrices)

        yield Contender("pyttb sequential", target, other)
    if _has_tntorch(target, array):
        import tntorch

        def third():
            model = tntorch.Tensor(array, ranks_tucker=list(rank))
            return Outcome(model.tucker_core(), model.Us)

        yield Contender("tntorch", target, third)


def batches(target, array, rank):
    def batch(library, method):
        result = library.tucker_batch(array, rank, method=method)
        return Outcome(result.core, result.factors, round(result.sweeps.mean()))

    def loop(decompose):
        with _tensorly_on(target):
            parts = [decompose(item, rank) for item in array]
            cores, *factors = zip(*([core, *rest] for core, rest in parts), strict=True)
            return Outcome(tensorly.stack(cores), [tensorly.stack(each) for each in factors])

    yield from ours("tuckeralt hooi", target, lambda lib: batch(lib, "hooi"))
    yield from ours("tuckeralt asi", target, lambda lib: batch(lib, "asi"))
    yield Contender("tuckeralt loop", target, lambda: loop(ta.tucker))
    yield Contender("TensorLy", target, lambda: loop(decomposition.tucker))
    if _has_tntorch(target, array):
        import tntorch

        def third():
            model = tntorch.Tensor(array, ranks_tucker=list(rank), batch=True)
            return Outcome(model.tucker_core(), model.Us)

        yield Contender("tntorch (HOSVD)", target, third)


def variants(method, array, rank, choices, **shared):
    for name, options in choices.items():
        yield Contender(
            name, NUMPY, lambda o=options: of_result(method(array, rank, **shared, **o))
        )


def _for_pyttb(target, array):
    """pyttb takes real double-precision NumPy data. Its conversion is not timed."""
    if target == NUMPY and array.dtype == np.float64 and find_spec("pyttb"):
        import pyttb

        return pyttb.tensor(array)
    return None


def _has_tntorch(target, array):
    return target.name == "torch" and not array.is_complex() and find_spec("tntorch")


@contextmanager
def _tensorly_on(target):
    with tensorly.backend_context({"torch": "pytorch"}.get(target.name, target.name)):
        yield


class Stopwatch(io.StringIO):
    """Times a peer's sweeps by the line that it prints after each, leaving out its set-up."""

    def __init__(self, word):
        super().__init__()
        self._word, self._times, self._redirect = word, [], redirect_stdout(self)

    def __enter__(self):
        return self._redirect.__enter__()

    def __exit__(self, *error):
        self._redirect.__exit__(*error)

    def write(self, text):
        if self._word in text:
            self._times.append(time.perf_counter())

    def sweep(self):
        return (self._times[-1] - self._times[-5]) / 4
