"""Replacing a network's layers by their Tucker decompositions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import torch
from torch import nn

from .._base.tracing import not_compiled
from .._base.warn import warn
from .._calls import checks
from ._layers import copied, count_parameters, stand_in
from ._measures import Usage
from ._modes import ordinary_modes
from ._pipeline import Compression
from ._plain import compress_weight
from ._report import LayerReport, Report  # Saved models look for these two in this module.
from ._runner import Runner
from ._selection import PLAIN, chosen, obstacle
from ._wrappers import unwrapped, without_prefix


@not_compiled
def compress(
    model: nn.Module,
    rank: int | float | Sequence[int] | None = None,
    *,
    error: float | None = None,
    layers: Sequence[str] | Mapping[str, Any] | None = None,
    keep: float | None = None,
    data: Iterable[Any] | None = None,
    progress: bool = False,
) -> Any:
    """Make a smaller copy of a network, by Tucker decompositions of its layers.

    Each Conv1d, Conv2d and Conv3d becomes three convolutions. The first reduces the input
    channels, the second has the kernel, and the third restores the output channels. A Linear that
    is named in `layers` becomes two. For a trained network, give `keep` and `data`.

    Parameters
    ----------
    model : torch.nn.Module
        It is neither changed nor run. Of one in `DistributedDataParallel` or `torch.compile`, the
        model inside is compressed and returned.
    rank : int, (int, int) or float, optional
        Instead of `keep`: one rank or (out, in), capped at each layer's channels, or the share of
        each weight's entries to keep.
    error : float, optional
        Instead of `keep`: a bound on the relative error of each weight. With `data`, it bounds
        that of each layer's output instead, on the inputs that the original gives that layer.
    layers : sequence of str or mapping, optional
        The only layers to compress, as `named_modules()` names them. A mapping gives each its own
        rank, or None. By default, all convolutions.
    keep : float, optional
        The share of the whole model's parameters to keep, in (0, 1]. It is never exceeded. Each
        layer's rank follows from what its error costs the model's output.
    data : iterable, optional
        Batches of typical inputs that can be read again, such as a `DataLoader`. Each is a
        tensor, a tuple that begins with one, or a dict of keyword arguments. The new layers are
        fitted to the original's outputs, so no labels are needed. One sample in 16, and at most
        64, is held out for the report.
    progress : bool
        Whether to show the passes over `data` on stderr.

    Returns
    -------
    torch.nn.Module
        The copy. Its `tucker_report` is a `Report` of what became of each layer.

    Raises
    ------
    ValueError
        If the chosen layers cannot bring the model down to `keep`.

    Warns
    -----
    UserWarning
        If `keep` is given without `data`, or no gradient reaches a layer whose rank it is to
        choose, or `data` has too few samples to fit a layer.

    Examples
    --------
    >>> model = nn.Sequential(nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3))
    >>> small = compress(model, keep=0.5, data=torch.randn(32, 3, 8, 8).split(16))
    >>> report = small.tucker_report
    >>> report.parameters_after <= 0.5 * report.parameters_before
    True
    >>> [tuple(layer.weight.shape) for layer in compress(model, rank=8)[2]]
    [(8, 32, 1, 1), (8, 8, 3, 3), (64, 8, 1, 1)]
    """
    _check_model(model)
    model, prefix = unwrapped(model)
    selection = chosen(model, without_prefix(prefix, layers))
    _check_targets(rank, error, keep, [each for _, each in selection.values()])
    with ordinary_modes(model.parameters()) as autocasts:
        return _compressed(model, selection, rank, error, keep, data, progress, autocasts)


def _compressed(
    model: nn.Module,
    selection: Mapping[str, tuple[Any, Any]],
    rank: Any,
    error: float | None,
    keep: float | None,
    data: Iterable[Any] | None,
    progress: bool,
    autocasts: Mapping[str, torch.dtype],
) -> Any:
    """The work of `compress`, on checked arguments. `autocasts` are those that its caller had."""
    uses = Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))
    reports, free, ranks = {}, {}, {}
    for name, (layer, own) in selection.items():
        if reason := obstacle(model, layer, uses):
            size = count_parameters(layer)
            reports[name] = LayerReport(name, size, size, left_alone=reason)
        else:
            free[name] = layer
            if own is not None or rank is not None:
                ranks[name] = rank if own is None else own
    memo: dict[int, Any] = {}
    change = None
    if keep is None and data is None:
        for name, layer in free.items():
            bound = None if name in ranks else error
            reports[name] = compress_weight(name, layer, ranks.get(name), bound, memo)
    else:
        from tqdm.auto import tqdm

        run = Compression(model, free, uses, memo, reports)
        budget = None if keep is None else run.budget(keep, ranks)
        if data is None:
            warn(
                "keep without data guesses from the weights and batch norms what each layer needs. "
                "A few hundred typical inputs, passed as data=, can keep far more of the accuracy"
            )
            run.fit(ranks, budget)
        else:
            runner = Runner(model, autocasts)
            with runner.forked_generators(), tqdm(unit=" batches", disable=not progress) as bar:
                run.read(data, runner, Usage(runner, selection), bar, gradients=error is None)
                if error is not None:
                    run.fit_within(error, [name for name in free if name not in ranks])
                run.fit(ranks, budget)
                change = run.finish()
    small = copied(model, memo)
    sizes = count_parameters(model), count_parameters(small)
    small.tucker_report = Report([reports[name] for name in selection], *sizes, change)
    return small


@not_compiled
def restore(model: nn.Module, state_dict: Mapping[str, torch.Tensor]) -> Any:
    """Rebuild a compressed network from its `state_dict`.

    Parameters
    ----------
    model : torch.nn.Module
        The original architecture, with any weights. It is not changed. If batch norms were folded
        before the state was saved, fold the same ones in this model first.
    state_dict : mapping of str to torch.Tensor
        Of a result of `compress`, which may have been compressed more than once.

    Returns
    -------
    torch.nn.Module
        A copy of `model` with the compressed layers and the saved values. It has no report.

    Examples
    --------
    >>> small = compress(nn.Conv2d(32, 64, 3), rank=8)
    >>> again = restore(nn.Conv2d(32, 64, 3), small.state_dict())
    >>> torch.equal(again.weight, small.weight)
    True
    """
    _check_model(model)
    _check_state(state_dict)
    model, prefix = unwrapped(model)
    state_dict = without_prefix(prefix, state_dict)
    memo: dict[int, Any] = {}
    with ordinary_modes(model.parameters()):
        for name, layer in model.named_modules():
            prefix = f"{name}.".lstrip(".")
            if isinstance(layer, PLAIN) and _saved_channels(state_dict, f"{prefix}1."):
                memo[id(layer)] = _rebuilt(layer, state_dict, prefix, memo)
        small = copied(model, memo)
        small.load_state_dict(state_dict)
    return small


def _rebuilt(layer: Any, state: Mapping[str, Any], prefix: str, memo: dict[int, Any]) -> Any:
    """The layers that the state has in the place of this one, with their values still to be set."""
    if not (channels := _saved_channels(state, f"{prefix}1.")):
        if layer.bias is None and f"{prefix}bias" in state:  # fitting to data adds one
            zeros = layer.weight.new_zeros(len(layer.weight))
            layer.bias = nn.Parameter(zeros, layer.weight.requires_grad)
        return layer
    chain = stand_in(layer, channels[int(isinstance(layer, nn.Linear)) :], memo)
    for index, part in enumerate(list(chain)):
        chain[index] = _rebuilt(part, state, f"{prefix}{index}.", memo)
    return chain


def _saved_channels(state: Mapping[str, Any], prefix: str) -> tuple[int, ...]:
    """(out, in) of the layer or the chain that is saved under a prefix, or () if there is none."""
    if (weight := state.get(f"{prefix}weight")) is not None:
        return tuple(weight.shape[:2])
    if not any(key.startswith(f"{prefix}0.") for key in state):
        return ()
    first, second, third = (_saved_channels(state, f"{prefix}{index}.") for index in range(3))
    return (third or second)[:1] + first[1:]


def _check_model(model: object) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(
            f"model must be a torch.nn.Module that is not scripted; got {type(model).__name__}"
        )


def _check_state(state: object) -> None:
    if not isinstance(state, Mapping):
        advice = ""
        if isinstance(state, str | PathLike) or hasattr(state, "read"):
            advice = ". Read the file first, with torch.load"
        elif isinstance(state, nn.Module):
            advice = ". Pass its .state_dict()"
        raise TypeError(f"state_dict must map names to tensors; got {type(state).__name__}{advice}")
    for key in state:
        if not isinstance(key, str):
            raise TypeError(f"the keys of state_dict must be strings; got {type(key).__name__}")


def _check_targets(rank: Any, error: Any, keep: Any, own_ranks: list[Any]) -> None:
    own = [each for each in own_ranks if each is not None]
    targets = {"keep": keep, "rank": rank, "error": error}
    given = [name for name, value in targets.items() if value is not None]
    if len(given) > 1 or not (given or 0 < len(own) == len(own_ranks)):
        got = f"both {given[0]} and {given[1]}" if given else "neither"
        raise ValueError(f"give keep, or else either rank or error; got {got}")
    for each in own if rank is None else [rank, *own]:
        checks.ranks(each, (2**31, 2**31), (0, 1))
    if error is not None and not 0 < checks.real(error, "error") < 1:
        raise ValueError(f"error must lie between 0 and 1; got {error}")
    if keep is not None and not 0 < checks.real(keep, "keep") <= 1:
        raise ValueError(f"keep is a share of the model's parameters, in (0, 1]; got {keep}")
