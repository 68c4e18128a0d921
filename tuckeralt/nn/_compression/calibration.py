"""The batches that a compressed network is fitted to, and the samples held out to judge it."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._batches import check_batches, items_of
from .runner import Batch, Runner, map_tensors, tensors_in, widened

# One sample in sixteen is held out, up to this many. That gives the output's change to about a
# tenth of itself, and takes little from the fit.
HELD_OUT_EVERY, MOST_HELD_OUT = 16, 64
ENOUGH_HELD_OUT = 3  # to choose between two fits. Fewer samples give up one in eight for that
# Kernels round differently at another batch size, most of all in half precision.
SAME_OUTPUT = 0.02
_PRIME = 2**31 - 1
_BLOCK_ENTRIES = 2**18  # hashed at a time, so that their 64-bit products stay in the cache


class Calibration:
    """The user's batches, on the model's device, split into fitted and held-out samples.

    The samples with the smallest hashes are held out. So the split is the same in every pass,
    however the loader shuffles, and no sample is stored. Where axis 0 does not count independent
    samples, whole batches are held out instead.
    """

    def __init__(self, data: Iterable[Any], runner: Runner, bar: Any) -> None:
        check_batches(data)
        self._data, self._runner, self._bar = data, runner, bar
        self._multipliers = torch.empty(0)
        runner.choose_precision(first := next(self._batches()))
        self._by_sample = self._has_independent_samples(first)
        count, smallest = 0, list[int]()
        for batch in self._batches():
            hashes = self._hashes(batch)
            count += len(hashes)
            smallest = heapq.nsmallest(MOST_HELD_OUT + 1, {*smallest, *hashes})
        least = min(ENOUGH_HELD_OUT, 2 * count // HELD_OUT_EVERY)
        held_out = min(max(1, least, count // HELD_OUT_EVERY), len(smallest) - 1)
        self._threshold = smallest[held_out - 1] if held_out else -1

    def fitted(self) -> Iterator[Batch]:
        return self._part(held_out=False)

    def held_out(self) -> Iterator[Batch]:
        """Nothing, if the data has only one sample."""
        return self._part(held_out=True)

    def _part(self, held_out: bool) -> Iterator[Batch]:
        for batch in self._batches():
            hashes = self._hashes(batch)
            rows = [i for i, each in enumerate(hashes) if (each <= self._threshold) == held_out]
            if len(rows) == len(hashes):
                yield batch
            elif rows:
                index = torch.tensor(rows, device="cpu").to(self._runner.device)
                yield map_tensors(itemgetter(index), batch)

    def _batches(self) -> Iterator[Batch]:
        # The caller has forked the generator. A loader now shuffles and augments alike each time.
        torch.default_generator.manual_seed(0)
        empty = True
        for item in items_of(self._data):
            batch = self._converted(item)
            self._bar.update()
            if any(tensor.numel() for tensor in tensors_in(batch)):
                empty = False
                yield batch
        if empty:
            raise ValueError("data gave no sample. It must give its batches anew on every pass")

    def _converted(self, item: Any) -> Any:
        value = item[0] if isinstance(item, tuple | list) and item else item
        if isinstance(value, Mapping):
            value = {key: _from_numpy(each) for key, each in value.items()}
            if not list(tensors_in(value)):
                raise TypeError(
                    f"the batch's {list(value)} hold no tensor. A tokenizer gives tensors with "
                    'return_tensors="pt"'
                )
        elif not isinstance(value := _from_numpy(value), Tensor):
            raise TypeError(
                "a batch must be a tensor, a tuple that begins with one, or a dict of keyword "
                f"arguments; got {type(value).__name__}"
            )
        return map_tensors(lambda tensor: tensor.detach().to(self._runner.device), value)

    def _has_independent_samples(self, batch: Batch) -> bool:
        """Whether leaving out the first rows of the input only leaves out those of the output."""
        whole = self._runner.outputs(batch, {})
        if _rows(batch) < 2:
            return False
        first = max(1, _rows(batch) - 4)
        try:
            rest = self._runner.outputs(map_tensors(itemgetter(slice(first, None)), batch), {})
        except Exception:  # the model took the whole batch, so it is the split that it refuses
            return False
        return len(whole) == len(rest) and all(
            a.ndim > 0
            and a[first:].shape == b.shape
            and bool((widened(a[first:]) - b).norm() <= SAME_OUTPUT * widened(b).norm())
            for a, b in zip(whole, rest, strict=True)
        )

    def _hashes(self, batch: Batch) -> list[int]:
        """One for each sample, or one for the batch. Zeros that pad a sample do not change it."""
        rows = max(1, _rows(batch)) if self._by_sample else 1
        sums = torch.zeros(rows, dtype=torch.int64, device=self._runner.device)
        for tensor in tensors_in(batch):
            if tensor.layout == torch.strided and tensor.numel():
                values = tensor.resolve_conj().flatten().contiguous()
                words = values.view(torch.int16 if values.element_size() > 1 else torch.int8)
                words = words.reshape(rows, -1)
                if (length := words.shape[1]) > len(self._multipliers):
                    drawn = np.random.default_rng(0).integers(_PRIME, size=length)
                    self._multipliers = torch.from_numpy(drawn).to(words.device)
                blocks = torch.split(words, max(1, _BLOCK_ENTRIES // length))
                sums += torch.cat([(b * self._multipliers[:length]).sum(1) for b in blocks])
        return [pow(total + 1, 5, _PRIME) for total in sums.cpu().tolist()]


def _rows(batch: Batch) -> int:
    """The length of axis 0, or 0 if the batch's tensors do not agree on it."""
    lengths = {len(t) if t.ndim and t.layout == torch.strided else 0 for t in tensors_in(batch)}
    return lengths.pop() if len(lengths) == 1 else 0


def _from_numpy(value: Any) -> Any:
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
