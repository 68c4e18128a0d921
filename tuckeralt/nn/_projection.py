"""A fitted decomposition as a layer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import torch

from tuckeralt_backends import get_backend

from .._api.result import TuckerResult
from .._base.arrays import dtype_of, held, moved
from .._base.linalg import Factors
from .._setup import checks
from .._setup.checks import Integers, Rank
from .._setup.options import Options
from ._fitting import Loader, fitted


class Projection(torch.nn.Module):
    """x ↦ x ×_mode factorᴴ over the modes of a result. It is differentiable in x.

    Modes are counted from the last, so a batch and a single sample both work. The factors are
    buffers named `factor_0`, `factor_1`, …. A complex one is held as (real, imaginary) pairs on a
    last axis, so that `.to(torch.float32)` cannot drop its imaginary part. One that `fit`
    has centred subtracts its buffer `mean` first.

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
        result._need_orthonormal("no linear layer gives its core")
        backend = get_backend("torch", held(result.core)[0].device)
        pairs = zip(result.modes, result.factors, strict=True)
        self._hold({m - len(result.shape): moved(f, backend, dtype_of(f)) for m, f in pairs}, None)

    @classmethod
    def fit(
        cls,
        loader: Iterable[Any],
        rank: Rank | None = None,
        *,
        error: float | None = None,
        modes: Integers | None = None,
        center: bool = True,
        tol: float | None = None,
        max_sweeps: int = 100,
        progress: bool = False,
        device: Any = None,
    ) -> Self:
        """The projection that loses least of the samples, in memory that does not grow with them.

        `loader` gives batches, or tuples that begin with one, anew on every pass. Their axis 0
        counts the samples, and `modes` are by default all the others. `error` bounds the relative
        error of the centred data. The work is done on `device`, or where the first batch lies.

        >>> batches = [torch.arange(64.0).reshape(4, 4, 4)] * 3
        >>> Projection.fit(batches, (2, 1))(batches[0]).shape
        torch.Size([4, 2, 1])
        """
        from tqdm.auto import tqdm

        checks.one_target(rank, error)
        Options(tol=tol, max_sweeps=max_sweeps)  # which checks them
        with tqdm(desc="fit", unit=" batches", disable=not progress) as bar:
            data = Loader(loader, center, device, bar)
            factors = fitted(data, rank, error, modes, tol, max_sweeps)
        layer = cls.__new__(cls)
        torch.nn.Module.__init__(layer)
        mean = data.backend.asarray(data.mean, data.dtype) if center else None
        layer._hold({mode - 1 - data.sample.ndim: f for mode, f in factors.items()}, mean)
        return layer

    def _hold(self, factors: Factors, mean: torch.Tensor | None) -> None:
        self.dims = tuple(factors)
        named = {f"factor_{index}": factor for index, factor in enumerate(factors.values())}
        for name, array in (named | {"mean": mean}).items():
            if array is not None:
                array = (torch.view_as_real(array) if array.is_complex() else array).clone()
            self.register_buffer(name, array)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        """The state decides whether there is a mean."""
        if (mean := state_dict.get(f"{prefix}mean")) is not None:
            self._buffers["mean"] = self.get_buffer("factor_0").new_empty(mean.shape)
        elif f"{prefix}factor_0" in state_dict:
            self._buffers["mean"] = None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def factors(self) -> list[torch.Tensor]:
        """The n × k factors, in the order of the result's modes."""
        buffers = [self.get_buffer(f"factor_{index}") for index in range(len(self.dims))]
        return [b if b.ndim == 2 else _complex(b) for b in buffers]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self._multiply(self._shifted(x, -1), [factor.conj() for factor in self.factors])

    def inverse(self, core: torch.Tensor) -> torch.Tensor:
        """The data that a projected batch stands for."""
        return self._shifted(self._multiply(core, [factor.mT for factor in self.factors]), 1)

    def _shifted(self, x: torch.Tensor, sign: int) -> torch.Tensor:
        if (mean := self._buffers.get("mean")) is None:
            return x
        mean = mean if self.get_buffer("factor_0").ndim == 2 else _complex(mean)
        if x.shape[-mean.ndim :] != mean.shape:
            raise ValueError(f"a sample has shape {tuple(mean.shape)}; got {tuple(x.shape)}")
        x = x.to(_working(x, mean))
        return x + sign * mean.to(x.dtype)

    def extra_repr(self) -> str:
        pairs = zip(self.dims, self.factors, strict=True)
        return ", ".join(f"dim {dim}: {len(factor)} -> {factor.shape[1]}" for dim, factor in pairs)

    def _multiply(self, x: torch.Tensor, matrices: list[torch.Tensor]) -> torch.Tensor:
        for dim, matrix in zip(self.dims, matrices, strict=True):
            if x.ndim < -dim or x.shape[dim] != len(matrix):
                raise ValueError(
                    f"dim {dim} must have size {len(matrix)}; got shape {tuple(x.shape)}"
                )
        x = x.to(dtype := _working(x, matrices[0]))
        for dim, matrix in zip(self.dims, matrices, strict=True):
            x = (x.movedim(dim, -1) @ matrix.to(dtype)).movedim(-1, dim)
        return x


def _working(x: torch.Tensor, own: torch.Tensor) -> torch.dtype:
    """Floating input keeps its precision, as the network behind this layer expects."""
    dtype = x.dtype if x.is_floating_point() or x.is_complex() else own.dtype
    return torch.promote_types(dtype, torch.complex64) if own.is_complex() else dtype


def _complex(pairs: torch.Tensor) -> torch.Tensor:
    """PyTorch computes with no complex type below single precision."""
    parts = pairs.real.to(torch.promote_types(pairs.real.dtype, torch.float32))
    return torch.complex(parts[..., 0], parts[..., 1])
