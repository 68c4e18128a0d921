"""What a projection computes, as functions of its buffers."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def projected(
    x: Tensor, buffers: Sequence[Tensor], mean: Tensor | None, dims: Sequence[int]
) -> Tensor:
    """The core of a sample, or of a batch of them."""
    factors = [factor.conj() if factor.is_complex() else factor for factor in as_factors(buffers)]
    return _multiplied(_shifted(x, mean, factors[0].is_complex(), -1), factors, dims)


def expanded(
    core: Tensor, buffers: Sequence[Tensor], mean: Tensor | None, dims: Sequence[int]
) -> Tensor:
    """The sample that a core stands for."""
    transposes = [factor.t() for factor in as_factors(buffers)]  # ONNX has no `mT`
    return _shifted(_multiplied(core, transposes, dims), mean, transposes[0].is_complex(), 1)


def as_factors(buffers: Sequence[Tensor]) -> list[Tensor]:
    return [buffer if buffer.ndim == 2 else _complex(buffer) for buffer in buffers]


def _shifted(x: Tensor, mean: Tensor | None, is_complex: bool, sign: int) -> Tensor:
    if mean is None:
        return x
    mean = _complex(mean) if is_complex else mean
    sizes = zip(reversed(x.shape), reversed(mean.shape), strict=False)
    if x.ndim < mean.ndim or any(own != 1 and own != size for size, own in sizes):
        raise ValueError(
            f"a sample has shape {tuple(mean.shape)}; got {tuple(x.shape)}. The mean has that "
            "shape. For other lengths, fit with center=False or on batches of several lengths"
        )
    x = x.to(_working(x, mean))
    return x + sign * mean.to(x.dtype)


def _multiplied(x: Tensor, matrices: Sequence[Tensor], dims: Sequence[int]) -> Tensor:
    for dim, matrix in zip(dims, matrices, strict=True):
        if x.ndim < -dim or x.shape[dim] != len(matrix):
            raise ValueError(f"dim {dim} must have size {len(matrix)}; got shape {tuple(x.shape)}")
    x, last = x.to(dtype := _working(x, matrices[0])), x.ndim - 1
    for dim, matrix in zip(dims, matrices, strict=True):
        x = (x.movedim(x.ndim + dim, last) @ matrix.to(dtype)).movedim(last, x.ndim + dim)
    return x


def _working(x: Tensor, own: Tensor) -> torch.dtype:
    """Floating input keeps its precision, as the network behind this layer expects."""
    dtype = x.dtype if x.is_floating_point() or x.is_complex() else own.dtype
    return torch.promote_types(dtype, torch.complex64) if own.is_complex() else dtype


def _complex(pairs: Tensor) -> Tensor:
    """PyTorch computes with no complex type below single precision."""
    parts = pairs.real.to(torch.promote_types(pairs.real.dtype, torch.float32))
    return torch.complex(parts[..., 0], parts[..., 1])
