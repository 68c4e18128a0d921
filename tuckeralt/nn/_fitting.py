"""HOOI over the batches of a loader, in memory that does not grow with their number."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from tuckeralt_backends import get_backend

from .._api.driver import ConvergenceWarning
from .._base.arrays import dtype_of, held, moved
from .._base.linalg import Factors, epsilon
from .._base.warn import warn
from .._engine import finish, stopping, sweeps, updates
from .._engine.needs import Route
from .._engine.run_state import Settings, Start, State
from .._engine.starting import starts, truncation
from .._setup import checks
from .._tensors.samples import Samples


class Loader:
    """The user's batches, checked, in double precision, and less their mean if that is asked."""

    def __init__(self, loader: Iterable[Any], center: bool, device: Any, bar: Any) -> None:
        if isinstance(loader, Iterator) or not isinstance(loader, Iterable):
            raise TypeError(
                "fitting reads the data several times, so it needs a DataLoader or another "
                f"re-iterable of batches, not a one-shot iterator; got {type(loader).__name__}"
            )
        if hasattr(loader, "shape"):
            raise TypeError("got one array, not batches: pass [array], or array.split(batch_size)")
        self._loader, self._device, self._bar = loader, device, bar
        self.sample: Any = None
        self.mean: Any = None
        count, total = 0, torch.zeros(())
        for batch in self:
            count, total = count + len(batch), total + batch.sum(0)
        self.mean = total / count if center else None

    def __iter__(self) -> Iterator[torch.Tensor]:
        empty = True
        for item in self._loader:
            batch = self._converted(item[0] if isinstance(item, tuple | list) and item else item)
            self._bar.update()
            if len(batch):
                empty = False
                yield batch if self.mean is None else batch - self.mean
        if empty:
            raise ValueError("the loader gave no sample. It must give them anew on every pass")

    def _converted(self, value: Any) -> Any:
        home, batch = held(value, "a batch")
        if self.sample is None:
            if batch.ndim < 2 or 0 in batch.shape[1:]:
                raise ValueError(f"a batch needs samples along axis 0; got {tuple(batch.shape)}")
            self.backend = get_backend("torch", self._device or home.device)
            self.dtype = dtype_of(batch)
            self.sample = self.backend.zeros(batch.shape[1:], np.result_type(self.dtype, "f8"))
        if batch.shape[1:] != self.sample.shape or dtype_of(batch).kind != self.dtype.kind:
            raise ValueError(
                f"the samples differ: {tuple(batch.shape[1:])} in {dtype_of(batch)} came after "
                f"{tuple(self.sample.shape)} in {self.dtype}"
            )
        return moved(batch, self.backend, self.backend.dtype(self.sample))


def fitted(
    loader: Loader, rank: Any, error: Any, modes: Any, tol: float | None, max_sweeps: int
) -> Factors:
    """Canonical factors, by the axis of a batch."""
    backend, order = loader.backend, loader.sample.ndim + 1
    if 0 in (modes := checks.modes(range(1, order) if modes is None else modes, order)):
        raise ValueError("modes names axis 0, which counts the samples")
    tensor = Samples(backend, loader.__iter__, loader.sample)
    with backend.running():
        tensor.energy()
        if error is None:
            # A share of the entries speaks of one sample's core.
            ranks = checks.ranks(rank, (2**40, *tensor.shape[1:]), modes)
            start = starts.hosvd(tensor, Route(modes), starts.at_ranks(ranks))
        else:
            bound = checks.error_bound(error, loader.dtype)
            allowed = truncation.allowance(bound, loader.dtype)
            start = truncation.truncated(tensor, Route(modes, sequential=True), allowed)
        free = [mode for mode in modes if mode in start.factors]
        factors = _swept(start, free, tol, max_sweeps) if len(free) > 1 else start.factors
        eyes = {
            m: backend.asarray(np.eye(tensor.shape[m]), tensor.dtype)
            for m in modes
            if m not in free
        }
        factors = {m: (factors | eyes)[m] for m in modes}
        return {
            m: backend.asarray(f * finish.signs_for(backend, f), loader.dtype)
            for m, f in factors.items()
        }


def _swept(start: Start, free: list[int], tol: float | None, max_sweeps: int) -> Factors:
    state, sweep = State(start, Settings(free, -np.inf)), sweeps.gauss_seidel(updates.hooi)
    rule = stopping.when_settled(tol, epsilon(state.tensor.dtype))
    converged = any(rule.met(state.advance(sweep), 1 + done) for done in range(max_sweeps))
    if rule.tol and not converged:
        message = (
            f"the fit did not converge in {max_sweeps} sweeps. Does the data change each pass?"
        )
        warn(message, ConvergenceWarning)
    return state.factors
