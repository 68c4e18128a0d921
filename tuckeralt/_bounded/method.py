"""The default call with a bound on the error."""

from __future__ import annotations

from .._base.tolerances import allowance, limit_of
from .._calls.default import Default
from .._core import stopping
from .._core.loop import Fit
from .._core.state import Start
from .._core.stopping import Rule
from .._tensors.streamed import Streamed
from .start import start_within_bound

SETTLED = 0.03  # of the squared error: once the bound is met, further sweeps save no storage


class WithinBound(Default):
    """Its start also chooses the ranks. On a large tensor, little is then spent on the error."""

    def start(self) -> Start:
        return start_within_bound(self.problem, self.rng)

    def first_fit(self) -> Fit:
        """Never a fit that breaks its bound."""
        bound, dtype = self.problem.bound, self.problem.source.dtype
        assert bound
        fit = self._from(self.start())
        if fit.error > limit_of(allowance(bound, dtype), dtype):  # rounding misled the search
            fit = self.run(start_within_bound(self.problem, self.rng, exact=True))
        if fit.error > bound**2:
            raise ValueError(
                f"error={bound} cannot be met in {dtype}, whose rounding leaves "
                f"{fit.error**0.5:.2e} on this tensor. Work in double precision, or allow more."
            )
        return fit

    def _from(self, start: Start) -> Fit:
        """Where the budget has held no product of the start, a sweep would read the file twice."""
        problem, (products, factors, *_) = self.problem, start
        is_dear = isinstance(products.tensor, Streamed) and len(products.valid(factors)) < 1
        if not is_dear or problem.tol is not None or problem.restarts or self.watcher:
            return self.run(start)
        return self.finished(Fit(products.tensor, products.core(factors), factors))

    def rule(self, start: Start) -> Rule:
        if not self.problem.choice.is_large:
            return super().rule(start)
        return stopping.when_settled(self.problem.tol, self.eps, SETTLED, at_once=SETTLED)

    def improved(self, fit: Fit) -> Fit:
        return fit if self.problem.choice.is_large or not fit.step else super().improved(fit)
