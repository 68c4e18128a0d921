"""What the search for a better optimum needs where entries are missing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.linalg import Factors
from ..._base.log import logger
from ..data import Data
from ..loop import Run
from ..run_state import Start
from ..search import Search, narrowed
from .completion import Entries
from .determinacy import determinacy


def at_random(data: Data, best: Factors, free: Sequence[int], rng: np.random.Generator) -> Start:
    """A restart. Listed entries grow their model anew, unless some factors must stay."""
    if isinstance(data, Entries) and len(free) == len(best):
        return data.resampled_start({mode: best[mode].shape[1] for mode in free}, rng)
    return narrowed(data, best, free, rng)


def penalty(data: Data, run: Run) -> float:
    """What the ridge and the offsets add to a model's squared error, as a share of ‖B‖²."""
    if not isinstance(data, Entries):
        return 0.0
    problem, backend = data.problem, data.backend
    size = float(backend.to_numpy(backend.squared_norm(run.core)))
    total = problem.ridge * size + problem.model(run.core, run.factors).penalty
    return total / (float(data.energy()) or 1.0)


def if_undetermined(search: Search) -> None:
    """Take a second start if the model looks undetermined, though the entries should suffice."""
    with search.data.tensor.backend.running():
        signs = determinacy(search.data, search.best)
    if signs.is_doubtful and signs.has_ample_entries:
        logger.info("a second start, since the model is far larger off the entries than on them")
        search.restart()
