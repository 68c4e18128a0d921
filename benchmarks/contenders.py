"""The contenders of `tuckeralt bench`, with more peers and more calls."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import tensorly

import tuckeralt as ta
from tuckeralt._bench import contenders as shared
from tuckeralt._bench.contenders import (
    SWEEPS,
    Contender,
    Outcome,
    of_result,
    stopwatch,
    tensorly_on,
)
from tuckeralt._bench.targets import NUMPY

from . import release


def ours(name, target, call, arithmetic=""):
    """`call` of this library, and of the release if that is at hand and has the back end."""
    yield Contender(name, target, lambda: call(ta), arithmetic)
    if target.name in ("numpy", "torch") and (old := release.load()):
        yield Contender(name.replace("tuckeralt", "release"), target, lambda: call(old), arithmetic)


def tucker(target, array, *rank, **options):
    """The default call. If it hands the array to NumPy, then also the call that keeps it."""

    def call(library, **more):
        return of_result(library.tucker(array, *rank, **options, **more))

    handed = shared.handed_to(target, array)
    yield from ours("tuckeralt", target, call, handed)
    if handed:
        yield Contender(
            f"tuckeralt on {target.name}", target, lambda: call(ta, backend=target.name)
        )


def sweeps(target, array, rank, start):
    """The same HOOI sweeps from the same start, and ASI's."""
    order = len(rank)

    yield from ours(
        "tuckeralt hooi", target, lambda lib: shared.our_sweeps(lib.hooi, target, array, start)
    )
    yield from ours(
        "tuckeralt asi", target, lambda lib: shared.our_sweeps(lib.asi, target, array, start)
    )
    yield Contender("TensorLy", target, lambda: shared.tensorly_sweeps(target, array, start))
    if dense := _for_pyttb(target, array):
        import pyttb

        def other():
            with stopwatch("fitdelta") as sweep:
                model = pyttb.tucker_als(dense, rank, stoptol=0, maxiters=SWEEPS, init=list(start))[
                    0
                ]
            return Outcome(model.core.data, model.factor_matrices, SWEEPS, order, sweep())

        yield Contender("pyttb", target, other)


def default_calls(target, array, rank):
    order = len(rank)

    yield from tucker(target, array, rank)
    yield Contender("TensorLy", target, lambda: shared.tensorly_default(target, array, rank))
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
        with tensorly_on(target) as tucker:
            return Outcome(*tucker(array, rank, n_iter_max=0))

    yield Contender("tuckeralt", target, lambda: Outcome(*ta.hosvd(array, rank, **_own(target))))
    yield Contender(
        "tuckeralt sequential",
        target,
        lambda: Outcome(*ta.hosvd(array, rank, sequential=True, **_own(target))),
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
        result = library.tucker_batch(array, rank, method=method, **_own(target))
        return Outcome(result.core, result.factors, round(result.sweeps.mean()))

    def loop(decompose=None):
        with tensorly_on(target) as theirs:
            parts = [(decompose or theirs)(item, rank) for item in array]
            cores, *factors = zip(*([core, *rest] for core, rest in parts), strict=True)
            return Outcome(tensorly.stack(cores), [tensorly.stack(each) for each in factors])

    yield from ours("tuckeralt hooi", target, lambda lib: batch(lib, "hooi"))
    yield from ours("tuckeralt asi", target, lambda lib: batch(lib, "asi"))
    yield Contender("tuckeralt loop", target, lambda: loop(partial(ta.tucker, **_own(target))))
    yield Contender("TensorLy", target, loop)
    if _has_tntorch(target, array):
        import tntorch

        def third():
            model = tntorch.Tensor(array, ranks_tucker=list(rank), batch=True)
            return Outcome(model.tucker_core(), model.Us)

        yield Contender("tntorch (HOSVD)", target, third)


def variants(method, array, rank, choices, **common):
    for name, options in choices.items():
        yield Contender(
            name, NUMPY, lambda o=options: of_result(method(array, rank, **common, **o))
        )


def _own(target):
    """The keywords by which a library does its own arithmetic."""
    return {} if target == NUMPY else {"backend": target.name, "device": target.device}


def _for_pyttb(target, array):
    """pyttb takes real double-precision NumPy data. Its conversion is not timed."""
    if target == NUMPY and array.dtype == np.float64 and find_spec("pyttb"):
        import pyttb

        return pyttb.tensor(array)
    return None


def _has_tntorch(target, array):
    return target.name == "torch" and not array.is_complex() and find_spec("tntorch")
