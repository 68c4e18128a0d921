"""A fitted decomposition as a layer."""

from __future__ import annotations

import torch

from tuckeralt_backends import get_backend

from .._api.result import TuckerResult
from .._base.arrays import dtype_of, held, moved


class Projection(torch.nn.Module):
    """x ↦ x ×_mode factorᴴ over the modes of a result. It is differentiable in x.

    Modes are counted from the last, so a batch and a single sample both work. The factors are
    buffers named `factor_0`, `factor_1`, …. A complex one is held as (real, imaginary) pairs on a
    last axis, so that `.to(torch.float32)` cannot drop its imaginary part.

    >>> import tuckeralt as ta
    >>> images = torch.ones(100, 28, 28)
    >>> project = Projection(ta.tucker(images, (8, 6), modes=(1, 2)))
    >>> project(images[:10]).shape, project(images[0]).shape
    (torch.Size([10, 8, 6]), torch.Size([8, 6]))
    """

    def __init__(self, result: TuckerResult) -> None:
        super().__init__()
        if not isinstance(result, TuckerResult):
            raise TypeError(f"Projection takes a TuckerResult; got {type(result).__name__}")
        self.dims = tuple(mode - len(result.shape) for mode in result.modes)
        backend = get_backend("torch", held(result.core)[0].device)
        for index, array in enumerate(result.factors):
            factor = moved(array, backend, dtype_of(array))
            pairs = torch.view_as_real(factor) if factor.is_complex() else factor
            self.register_buffer(f"factor_{index}", pairs.clone())

    @property
    def factors(self) -> list[torch.Tensor]:
        """The n × k factors, in the order of the result's modes."""
        buffers = [self.get_buffer(f"factor_{index}") for index in range(len(self.dims))]
        return [b if b.ndim == 2 else _complex(b) for b in buffers]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self._multiply(x, [factor.conj() for factor in self.factors])

    def inverse(self, core: torch.Tensor) -> torch.Tensor:
        """The data that a projected batch stands for."""
        return self._multiply(core, [factor.mT for factor in self.factors])

    def extra_repr(self) -> str:
        pairs = zip(self.dims, self.factors, strict=True)
        return ", ".join(f"dim {dim}: {len(factor)} -> {factor.shape[1]}" for dim, factor in pairs)

    def _multiply(self, x: torch.Tensor, matrices: list[torch.Tensor]) -> torch.Tensor:
        for dim, matrix in zip(self.dims, matrices, strict=True):
            if x.ndim < -dim or x.shape[dim] != len(matrix):
                raise ValueError(
                    f"dim {dim} must have size {len(matrix)}; got shape {tuple(x.shape)}"
                )
        # Floating input keeps its precision, as the network behind this layer expects.
        dtype = x.dtype if x.is_floating_point() or x.is_complex() else matrices[0].dtype
        if matrices[0].is_complex():
            dtype = torch.promote_types(dtype, torch.complex64)
        x = x.to(dtype)
        for dim, matrix in zip(self.dims, matrices, strict=True):
            x = (x.movedim(dim, -1) @ matrix.to(dtype)).movedim(-1, dim)
        return x


def _complex(pairs: torch.Tensor) -> torch.Tensor:
    """PyTorch computes with no complex type below single precision."""
    parts = pairs.real.to(torch.promote_types(pairs.real.dtype, torch.float32))
    return torch.complex(parts[..., 0], parts[..., 1])
