"""A fitted decomposition as a layer."""

# The annotations are not postponed, since `torch.fx` cannot pickle a trace that has them as text.

from collections.abc import Iterable, Mapping
from functools import partial
from math import sqrt
from typing import Any, Self, cast

import torch

from tuckeralt_backends import get_backend

from ..._base.arrays import dtype_of, held, moved
from ..._base.linalg import Factors, adjoint, multiply
from ..._base.tracing import not_compiled
from ..._calls import checks
from ..._calls.checks import Integers, Rank
from ..._calls.result import TuckerResult
from .fitting import compressed, fitted
from .loader import Batches
from .products import as_factors, expanded, projected

# Gram matrices square the data, so single precision resolves errors only well above √ε = 3.5e-4.
# At this error it was measured to cost under 1e-3 of the error, even with one dominant component.
SINGLE_ERROR = 5e-3
PROJECTION_SINGLE_TOL = 1e-5  # about 100 ε: a KKT residual is not sure to fall further

# They branch on shapes, so the trace of a layer on its own must record each as one call.
torch.fx.wrap("projected")
torch.fx.wrap("expanded")


class Projection(torch.nn.Module):
    """A layer that projects its input on the factors of a decomposition, and so gives its core.

    It is differentiable in its input. Modes are counted from the last, so a batch and a single
    sample both work. For data that does not fit in memory, use `Projection.fit`.

    Parameters
    ----------
    result : TuckerResult
        A decomposition with orthonormal factors, so not a non-negative one.

    Notes
    -----
    The factors are buffers named `factor_0`, `factor_1`, …, and are not trained. A complex one is
    held as (real, imaginary) pairs on a last axis, so that `.to(torch.float32)` cannot drop its
    imaginary part. A layer that `fit` has centred subtracts its buffer `mean` first.

    Examples
    --------
    >>> import tuckeralt as ta
    >>> images = torch.ones(100, 28, 28)
    >>> project = Projection(ta.tucker(images, (8, 6), modes=(1, 2)))
    >>> project(images[:10]).shape, project(images[0]).shape
    (torch.Size([10, 8, 6]), torch.Size([8, 6]))
    """

    _saves_dims = False  # a layer that an earlier release saved keeps the keys of its state

    @not_compiled
    def __init__(self, result: TuckerResult) -> None:
        super().__init__()
        if not isinstance(result, TuckerResult):
            raise TypeError(f"Projection takes a TuckerResult; got {type(result).__name__}")
        result._need_orthonormal("no linear layer gives its core")
        backend = get_backend("torch", held(result.core)[0].device)
        pairs = zip(result.modes, result.factors, strict=True)
        self._hold({m - len(result.shape): moved(f, backend, dtype_of(f)) for m, f in pairs}, None)

    @classmethod
    @not_compiled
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
        """Find the projection that loses least of the samples, without holding them in memory.

        Parameters
        ----------
        loader : iterable
            Gives batches anew on every pass, as a `DataLoader` does. Axis 0 of a batch counts the
            samples, and axes that are not compressed may vary in length. Of a tuple the first item
            counts, and of a dict the tensor with the most axes.
        rank : int, sequence of int or float, optional
            The rank of each of `modes`. A float is the share of a sample's entries to keep.
        error : float, optional
            Instead of `rank`: a bound on the relative error of the centred data.
        modes : int or sequence of int, optional
            The axes of a batch to compress; by default all but axis 0.
        center : bool
            Whether to subtract the mean sample, which is also averaged over axes that vary.
        tol : float, optional
            A bound on the KKT residual. By default the fit stops once its error has settled.
        max_sweeps : int
            The largest number of sweeps. Each reads the loader once for each mode.
        progress : bool
            Whether to count the batches on stderr.
        device : str or torch.device, optional
            Where to compute. By default, where the first batch lies.

        Returns
        -------
        Projection
            On that device, in the precision of the data.

        Notes
        -----
        Single-precision data is fitted in single precision. That cannot resolve a relative error
        below 0.005 or a `tol` below 1e-5, so such a fit is made in double precision instead.

        Examples
        --------
        >>> batches = [torch.arange(64.0).reshape(4, 4, 4)] * 3
        >>> Projection.fit(batches, (2, 1))(batches[0]).shape
        torch.Size([4, 2, 1])
        """
        from tqdm.auto import tqdm

        checks.one_target(rank, error)
        checks.stopping(tol, max_sweeps)
        double = (error is not None and checks.real(error, "error") < SINGLE_ERROR) or (
            0 < (tol or 0) < PROJECTION_SINGLE_TOL
        )
        with tqdm(desc="fit", unit=" batches", disable=not progress) as bar:
            batches = partial(
                Batches, loader, partial(compressed, rank, modes), center, device, bar
            )
            data = batches(double)
            factors = fitted(data, rank, error, modes, tol, max_sweeps)
            if data.is_single and not _is_resolved(data, factors, error):
                data = batches(double=True)
                factors = fitted(data, rank, error, modes, tol, max_sweeps)
        mean = data.backend.asarray(data.mean, data.dtype) if center else None
        return cls._of({mode - 1 - data.sample.ndim: f for mode, f in factors.items()}, mean)

    @classmethod
    @not_compiled
    def from_state_dict(cls, state: Mapping[str, torch.Tensor]) -> Self:
        """Rebuild a layer from its `state_dict` alone.

        Parameters
        ----------
        state : mapping of str to torch.Tensor
            Of the layer, or of a model that holds only one `Projection`. Its entry "dims" lists the
            compressed axes, counted from the last. Without it, they are the last ones, in order.

        Returns
        -------
        Projection
            With copies of those tensors, on their device.

        Examples
        --------
        >>> layer = Projection.fit([torch.arange(64.0).reshape(4, 4, 4)], 2, modes=1)
        >>> Projection.from_state_dict(layer.state_dict())
        Projection(dim -2: 4 -> 2)
        """
        if not isinstance(state, Mapping):
            raise TypeError(f"state must map names to tensors; got {type(state).__name__}")
        firsts = [key for key in state if str(key).rpartition(".")[2] == "factor_0"]
        if len(firsts) != 1:
            raise ValueError(f"state must hold one Projection; its first factors are {firsts}")
        prefix = firsts[0].removesuffix("factor_0")
        own = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        names = [f"factor_{i}" for i in range(sum(key.startswith("factor_") for key in own))]
        dims = getattr(state, "_metadata", {}).get(prefix[:-1], {}).get("dims", _last(len(names)))
        dims = [int(dim) for dim in own["dims"].tolist()] if "dims" in own else dims
        if len(dims) != len(names) or not own.keys() >= {*names}:
            raise ValueError(f"the state lacks a factor: it has only {list(own)}")
        layer = cls._of({dim: own[n] for dim, n in zip(dims, names, strict=True)}, own.get("mean"))
        if "mean" in own:
            shape = own["mean"].shape[: own["mean"].ndim + 2 - own["factor_0"].ndim]
            if [shape[dim] for dim in dims] != [len(own[name]) for name in names]:
                raise ValueError(
                    f"the factors do not fit the axes {dims} of a sample of shape {tuple(shape)}. "
                    "An earlier release saved no axes: add state['dims'] = torch.tensor([...])"
                )
        return layer

    @classmethod
    def _of(cls, factors: Factors, mean: "torch.Tensor | None") -> Self:
        layer = cls.__new__(cls)
        torch.nn.Module.__init__(layer)
        layer._hold(factors, mean)
        return layer

    def _hold(self, factors: Factors, mean: "torch.Tensor | None") -> None:
        self.dims = tuple(factors)
        self._saves_dims = self.dims != _last(len(factors))
        named = {f"factor_{index}": factor for index, factor in enumerate(factors.values())}
        for name, array in (named | {"mean": mean}).items():
            if array is not None:
                array = (torch.view_as_real(array) if array.is_complex() else array).clone()
            self.register_buffer(name, array)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if metadata := getattr(destination, "_metadata", None):
            metadata[prefix[:-1]]["dims"] = list(self.dims)
        if self._saves_dims:
            destination[f"{prefix}dims"] = torch.tensor(self.dims, device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        """The state decides whether there is a mean and, if it says so, which axes shrink."""
        dims = state_dict.pop(f"{prefix}dims", ())  # PyTorch hands us a copy of the dict
        self._saves_dims = len(dims) == len(self.dims)
        if self._saves_dims:
            self.dims = tuple(int(dim) for dim in dims.tolist())
        if (mean := state_dict.get(f"{prefix}mean")) is not None:
            self._buffers["mean"] = self.get_buffer("factor_0").new_empty(mean.shape)
        elif f"{prefix}factor_0" in state_dict:
            self._buffers["mean"] = None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def factors(self) -> list[torch.Tensor]:
        """The n × k factors, in the order of the result's modes."""
        return as_factors(self._held())

    def _held(self) -> list[torch.Tensor]:
        return [getattr(self, f"factor_{index}") for index in range(len(self.dims))]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Project a sample, or a batch of them.

        Parameters
        ----------
        x : torch.Tensor
            Its last axes are those of a sample.

        Returns
        -------
        torch.Tensor
            The core: each compressed mode has shrunk from its size n to its rank k.
        """
        if path := self._path_in_trace(x):
            return _recorded(x, "call_module", path, x)
        return projected(x, self._held(), self._buffers.get("mean"), self.dims)

    def inverse(self, core: torch.Tensor) -> torch.Tensor:
        """Approximate the data that was projected.

        Parameters
        ----------
        core : torch.Tensor
            An output of this layer.

        Returns
        -------
        torch.Tensor
            core ×_mode factor, plus the mean if the layer has one.
        """
        if path := self._path_in_trace(core):
            return _recorded(
                core, "call_method", "inverse", _recorded(core, "get_attr", path), core
            )
        return expanded(core, self._held(), self._buffers.get("mean"), self.dims)

    def _path_in_trace(self, x: Any) -> str:
        """Its name in a model that `torch.fx` traces, which must keep it whole to save its axes."""
        is_traced = isinstance(x, torch.fx.Proxy) and isinstance(x.tracer, torch.fx.Tracer)
        return x.tracer.path_of_module(self) if is_traced else ""

    def extra_repr(self) -> str:
        """Describe the layer, for when it is printed.

        Returns
        -------
        str
            Its settings, on one line.
        """
        pairs = zip(self.dims, self.factors, strict=True)
        return ", ".join(f"dim {dim}: {len(factor)} -> {factor.shape[1]}" for dim, factor in pairs)


def _recorded(proxy: Any, kind: str, target: str, *arguments: Any) -> torch.Tensor:
    """A new node in the graph that `proxy` belongs to."""
    return cast(torch.Tensor, proxy.tracer.create_proxy(kind, target, arguments, {}))


def _last(count: int) -> tuple[int, ...]:
    """The axes of a state that has no `dims`."""
    return tuple(range(-count, 0))


def _is_resolved(data: Batches, factors: Factors, bound: float | None) -> bool:
    """Whether a fit in single precision can stand, judged by its true error in one more pass."""
    backend = data.backend
    reducing = {mode: f for mode, f in factors.items() if f.shape[1] < f.shape[0]}
    lost = total = 0.0
    with backend.running():
        adjoints = {mode: adjoint(factor) for mode, factor in reducing.items()}
        for batch in data:
            model = multiply(backend, multiply(backend, batch, adjoints), reducing)
            lost = lost + backend.squared_norm(batch - model)
            total = total + backend.squared_norm(batch)
    error = sqrt(lost / total)  # NaN if the squares leave the range of single precision
    if bound is not None:
        return error <= bound
    return error >= SINGLE_ERROR or not reducing
