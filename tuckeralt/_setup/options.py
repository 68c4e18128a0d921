"""The options that `tucker`, `hooi` and `asi` share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from tuckeralt_backends import Backend

from . import checks
from .checks import Integers, Seed


@dataclass(frozen=True, kw_only=True)
class Options:
    """
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    init : "auto", "hosvd", "st-hosvd", "random", a list of factors, or a result
        The start. "st-hosvd" truncates in the order of `modes`,
        and "auto" takes the classic HOSVD of a small tensor or the cheapest ST-HOSVD.
    tol : float, optional
        The bound of the stopping rule. With 0, exactly `max_sweeps` sweeps run, unwarned.
    max_sweeps : int
        On reaching it, the result has `converged=False` and a `ConvergenceWarning` is given.
    seed : int, numpy.random.Generator or None
        For random draws. They are made on the host, so every back end starts alike.
    callback : callable, optional
        Gets the iterate after each sweep, as a result. A true return value stops the run.
    progress : bool
        Show a progress bar on stderr.
    backend, device : optional
        Where to compute, such as "torch" and "cuda". By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64, as a name or as a NumPy
        or PyTorch dtype. Complex data stays complex, and real data real. By default, floats of up
        to 32 bits run in single precision, and everything else in double.
    """

    modes: Integers | None = None
    init: Any = "auto"
    tol: float | None = None
    max_sweeps: int = 2000
    seed: Seed = 0
    callback: Callable[[Any], object] | None = None
    progress: bool = False
    backend: str | Backend | None = None
    device: Any = None
    memory: int | str | None = None
    dtype: Any = None

    def __post_init__(self) -> None:
        checks.integer(self.max_sweeps, "max_sweeps", 0)
        checks.generator(self.seed)
        if self.dtype is not None:
            checks.precision(self.dtype)
        if self.tol is not None:
            checks.real(self.tol, "tol")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")

    @classmethod
    def of(cls, common: Mapping[str, Any]) -> Options:
        if unknown := common.keys() - cls.__annotations__.keys():
            raise TypeError(
                f"unexpected keyword argument {min(unknown)!r}; "
                f"the shared options are {', '.join(cls.__annotations__)}"
            )
        return cls(**common)
