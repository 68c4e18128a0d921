"""The default call at given ranks, on a tensor with no missing entry."""

from __future__ import annotations

from .._base.log import logger
from .._core import stopping, two_level
from .._core.loop import Fit, Step
from .._core.state import Start, State, for_fewest_passes
from .._core.stopping import Rule
from .._core.sweeps import gauss_seidel
from .._core.updates import Overrelaxed, iterative
from . import checks
from .driver import Method
from .init import start_from_init
from .saddle_points import escaped

AT_ONCE = 1e-3  # of the squared error: where the singular values fall, further sweeps gain less


class Default(Method):
    """Our own HOSVD, then the paper's sweep with a cheaper update, and a look for a saddle."""

    name = "tucker"

    def start(self) -> Start:
        problem = self.problem
        if not (isinstance(problem.init, str) and problem.init == "auto"):
            return start_from_init(problem, self.rng)
        choice = problem.choice
        kind = "sequentially truncated" if choice.hosvd.sequential else "classic"
        logger.info("start: the %s HOSVD, in the order %s", kind, choice.hosvd.modes)
        return two_level.at_ranks(problem.open(choice.hosvd), problem.truncated, choice, self.rng)

    def step(self, start: Start) -> tuple[State, Step]:
        otherwise = iterative(checks.generator(self.problem.seed))
        update = Overrelaxed(otherwise, are_given=not isinstance(self.problem.init, str))
        sweep = gauss_seidel(self.watched(update))
        return for_fewest_passes(start, self.free), Step(sweep, self.rule(start))

    def rule(self, start: Start) -> Rule:
        at_once = AT_ONCE if start.is_steep and self.problem.choice.may_stop_at_once else 0
        return stopping.when_settled(self.problem.tol, self.eps, at_once=at_once)

    def improved(self, fit: Fit) -> Fit:
        return escaped(self, fit) if isinstance(self.problem.init, str) else fit
