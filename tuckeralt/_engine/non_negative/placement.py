"""Where the work on the core and the factors is done.

A sweep takes hundreds of steps on small arrays. On a device each is several launches, so its back
end may hand those arrays to the host, and take only the products with the tensor.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from math import prod

import numpy as np

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors


class Placement:
    """Moves arrays between the tensor's back end and the one that takes the small steps.

    Parameters
    ----------
    home : Backend
        The tensor's back end.
    shape : sequence of int
        The tensor's shape.
    factors : dict
        Factors of the sizes that the run will have.

    Attributes
    ----------
    backend : Backend
        The one that `home` names for arrays of the size of the core and the factors.
    """

    def __init__(self, home: Backend, shape: Sequence[int], factors: Factors) -> None:
        core = prod(factors[m].shape[1] if m in factors else n for m, n in enumerate(shape))
        largest = max([core, *(prod(factor.shape) for factor in factors.values())])
        self._home, self.backend = home, home.for_small_arrays(largest)
        # What was sent lately need not be fetched: the model of this sweep, and of the last.
        self._sent: deque[tuple[Array, Array]] = deque(maxlen=3 * (len(factors) + 2))

    def takes(self, entries: int) -> bool:
        """Whether an array of this size is worth fetching."""
        return self.backend is self._home or self._home.for_small_arrays(entries) is not self._home

    def fetch(self, array: Array) -> Array:
        """An array of the tensor's back end, on `backend`."""
        if self.backend is self._home:
            return array
        copies = [here for there, here in self._sent if there is array]
        return copies[0] if copies else self._home.to_numpy(array)

    def fetch_all(self, factors: Factors) -> Factors:
        """`fetch` for each factor."""
        return {mode: self.fetch(factor) for mode, factor in factors.items()}

    def send(self, array: Array) -> Array:
        """An array of `backend`, on the tensor's back end."""
        if self.backend is self._home:
            return array
        self._sent.append((there := self._home.asarray(array, array.dtype), array))
        return there

    def send_scalars(self, values: Sequence[Array]) -> Sequence[Array]:
        """`send` for real scalars, in one transfer."""
        if self.backend is self._home:
            return values
        sent = self.send(np.array(values, np.float64))
        return [sent[index] for index in range(len(values))]
