"""A tensor whose missing entries hold guesses.

It is the only array of the tensor's size that a masked run adds to the user's. Models are expanded
one block at a time, and the guesses are changed in place.
"""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, multiply
from .._tensors.blocks import Region, block_shape, everything, tiles
from .._tensors.memory import Converted, InMemory

BLOCKS = 10  # for each thread: the temporaries of a block are then smaller than the tensor
LEAST_BLOCK = 2**16  # entries: smaller blocks cost more in calls than they save in memory


class Masked(Converted):
    """The observed entries of an array, with zeros for the others. It holds no copy."""

    def __init__(self, backend: Backend, array: Array, mask: Array) -> None:
        self._mask = mask
        self._zero = backend.zeros((1,) * array.ndim, backend.dtype(array))
        super().__init__(backend, array, backend.dtype(array))

    def _is_read_in_place(self) -> bool:
        return False

    def block(self, region: Region) -> Array:
        """The entries in a region."""
        return self._block(region)

    def _block(self, region: Region, dtype: Any = None) -> Array:
        with np.errstate(all="ignore"):  # a missing entry may hold anything
            block = super()._block(region)
        return self.backend.where(self._mask[region], block, self._zero)


class Filled:
    """The observed entries of `array`, and at first their mean where `mask` is false.

    Attributes
    ----------
    known : Tensor
        The observed entries alone.
    count : int
        How many they are.
    """

    def __init__(self, backend: Backend, array: Array, mask: Array) -> None:
        self._backend, self._mask, self.known = backend, mask, Masked(backend, array, mask)
        self.known.energy()  # which refuses NaN, and settles the scale before entries are copied
        self._adding = Lock()
        self._order = order = backend.memory_order(array)
        shape, dtype = self.known.shape, self.known.dtype
        entries = max(LEAST_BLOCK, self.known.size // (BLOCKS * backend.workers()))
        self._regions = tiles(everything(shape), block_shape(shape, entries, order), order)
        self._array = self._unpermuted(backend.zeros([shape[axis] for axis in order], dtype))

        def copy(region: Region) -> tuple[Array, Array]:
            self._add(region, block := self.known.block(region))
            return block.sum(), mask[region].sum()

        total, count = self._summed(copy)
        self.count = int(backend.to_numpy(count))
        self._mean = mean = total / self.count
        backend.map(lambda region: self._add(region, mean - mean * mask[region]), self._regions)

    def tensor(self) -> InMemory:
        """The filled-in tensor. It holds until the next `fill`."""
        tensor = InMemory(self._backend, self._array)
        tensor.is_input, tensor.exponent = True, self.known.exponent
        return tensor

    def sample(self, share: float, rng: np.random.Generator) -> tuple[Any, Any]:
        """The coordinates and values, on the host, of a random `share` of the observed entries."""
        backend, coords, values = self._backend, [], []
        for region in self._regions:
            seen = np.array(np.nonzero(backend.to_numpy(self._mask[region])))
            chosen = seen[:, rng.random(seen.shape[1]) < share]
            index = tuple(backend.asarray(row, np.int64) for row in chosen)
            values.append(backend.to_numpy(self._array[region][index]))
            coords.append(chosen + np.array([[interval.start or 0] for interval in region]))
        return np.hstack(coords), np.concatenate(values)

    def misfit(
        self, core: Array, factors: Factors, other: tuple[Array, Factors] | None = None
    ) -> Array:
        """The squared distance of a model from the observed entries, or there from another."""
        model = self._expansion(core, factors)
        target = self._expansion(*other) if other else self._array.__getitem__

        def of_block(region: Region) -> list[Array]:
            difference = (model(region) - target(region)) * self._mask[region]
            return [self._backend.squared_norm(difference)]

        return self._summed(of_block)[0]

    def ranges(self, core: Array, factors: Factors) -> tuple[Any, Any]:
        """How far the observed values, and then the model's, go below and above their mean."""
        backend, model = self._backend, self._expansion(core, factors)

        def of_block(region: Region) -> list[Array]:
            seen = (self._array[region] - self._mean) * self._mask[region]
            both = seen, model(region) - self._mean
            return [backend.peak(abs(each) + sign * each) / 2 for each in both for sign in (-1, 1)]

        peaks = [peak for block in backend.map(of_block, self._regions) for peak in block]
        observed, fitted = backend.read_scalars(peaks).reshape(-1, 2, 2).max(0)
        return observed, fitted

    def fill(
        self,
        core: Array,
        factors: Factors,
        older: tuple[Array, Factors] | None = None,
        momentum: float = 0.0,
    ) -> list[Array]:
        """Replace the guesses by model + momentum · (model − older model).

        Returns
        -------
        misfit, change : scalars on the device
            The model's squared distance from the observed entries, and from the old guesses.
        """
        model, norm = self._expansion(core, factors), self._backend.squared_norm
        before = older and self._expansion(*older)

        def of_block(region: Region) -> list[Array]:
            mask, values = self._mask[region], model(region)
            step = values - self._array[region]
            misfit = norm(observed := step * mask)
            change = norm(step := step - observed)
            if before:
                values = (values - before(region)) * momentum
                step = step + (values - values * mask)
            self._add(region, step)
            return [misfit, change]

        return self._summed(of_block)

    def _expansion(self, core: Array, factors: Factors) -> Callable[[Region], Array]:
        """A function that gives a region of the model, laid out in memory as the tensor is."""
        backend = self._backend
        core = self._unpermuted(backend.contiguous(backend.permute(core, self._order)))

        def part(region: Region) -> Array:
            intervals = tuple(
                slice(None) if mode in factors else interval for mode, interval in enumerate(region)
            )
            return multiply(backend, core[intervals], {m: f[region[m]] for m, f in factors.items()})

        return part

    def _unpermuted(self, stored: Array) -> Array:
        return self._backend.permute(stored, [self._order.index(a) for a in range(stored.ndim)])

    def _add(self, region: Region, values: Array) -> None:
        with self._adding:  # an immutable array is replaced, and no thread's part may be lost
            self._array = self._backend.added_at(self._array, region, values)

    def _summed(self, of_block: Callable[[Region], Any]) -> list[Array]:
        parts = self._backend.map(of_block, self._regions)
        return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]
