"""Running means and covariances of what goes into a layer and comes out of it."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod
from typing import Any

import torch
from torch import Tensor, nn

# Patches repeat each input once for every kernel position, so they are formed in blocks this big.
MOMENT_BLOCK_ENTRIES = 2**23
BAND = 384  # rows of a covariance that one product fills


class Moments:
    """The means of rows x and y, and their covariance E[(x − x̄)ᴴ (y − ȳ)], a block at a time.

    Each block is centred before it is multiplied, so a large mean costs no digits. With
    `diagonal`, only the diagonal is kept.
    """

    def __init__(self, diagonal: bool = False) -> None:
        self.count, self._diagonal, self._is_hermitian = 0, diagonal, False
        self.mean: Any = 0
        self.other_mean: Any = 0
        self._sum: Any = 0

    def add(self, x: Tensor, y: Tensor | None = None) -> None:
        """Take in more rows. By default y is x."""
        if not (rows := len(x)):
            return
        mean, other_mean = x.mean(0), (x if y is None else y).mean(0)
        x = x - mean
        y = x if y is None else y - other_mean
        step, other_step = mean - self.mean, other_mean - self.other_mean
        share = rows / (self.count + rows)
        if self._diagonal:
            self._sum += (x.conj() * y).sum(0) + self.count * share * step.conj() * other_step
        else:
            if not self.count:
                self._sum, self._is_hermitian = x.new_zeros(x.shape[1], y.shape[1]), y is x
            for at in range(0, x.shape[1], BAND):  # of a Hermitian sum, only the upper triangle
                rows_part, right = slice(at, at + BAND), slice(at * self._is_hermitian, None)
                self._sum[rows_part, right].addmm_(x[:, rows_part].mH, y[:, right])
            self._sum.addr_(step.conj(), other_step, alpha=self.count * share)
        self.mean = self.mean + share * step
        self.other_mean = self.other_mean + share * other_step
        self.count += rows

    def covariance(self, centred: bool = True) -> Tensor:
        """Or E[xᴴ y], if it is not to be centred."""
        result: Tensor = self._sum / self.count
        for at in range(BAND, len(result), BAND) if self._is_hermitian else ():
            result[at : at + BAND, :at] = result[:at, at : at + BAND].mH
        if not centred:
            result += (torch.mul if self._diagonal else torch.outer)(
                self.mean.conj(), self.other_mean
            )
        return result


def channels_last(layer: Any, x: Tensor) -> Tensor:
    """A layer's input or output, with the axes (sample, *position, channel)."""
    if isinstance(layer, nn.Linear):
        return x.reshape(-1, x.shape[-1])
    return (x if x.ndim == layer.weight.ndim else x[None]).movedim(1, -1)


def rows_of(layer: Any, x: Tensor) -> Tensor:
    """A layer's input or output, with a row for each sample and position."""
    return channels_last(layer, x).flatten(0, -2)


def patches(layer: Any, x: Tensor) -> Iterator[Tensor]:
    """What the kernel sees of a channels-last input: blocks of (row, kernel position, channel).

    The rows come in the order of those of the layer's output.
    """
    if isinstance(layer, nn.Linear):
        yield x[:, None]
        return
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    x = nn.functional.pad(x.movedim(-1, 1), layer._reversed_padding_repeated_twice, mode)
    x = x.movedim(1, -1).contiguous()
    channels, order = x.shape[-1], len(layer.kernel_size)
    geometry = zip(layer.kernel_size, layer.stride, layer.dilation, strict=True)
    for axis, (size, stride, dilation) in enumerate(geometry, 1):
        x = x.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    for block in _blocks(x.movedim(order + 1, -1), order):
        yield block.reshape(-1, prod(layer.kernel_size), channels)


def _blocks(x: Tensor, depth: int) -> Iterator[Tensor]:
    """Slices along axis 0, or along up to `depth` further axes where one slice is too large."""
    entries = prod(x.shape[1:])
    if entries > MOMENT_BLOCK_ENTRIES and depth:
        for item in x:
            yield from _blocks(item, depth - 1)
    else:
        yield from torch.split(x, max(1, MOMENT_BLOCK_ENTRIES // entries))
