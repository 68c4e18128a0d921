"""Replacing a network's layers by their Tucker decompositions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from ..._base.tracing import not_compiled
from ..._base.warn import warn
from ..._calls import checks
from .hugging_face import as_linear, is_conv1d, note_buffer_dtypes
from .layers import copied, count_parameters
from .measures import Usage
from .modes import ordinary_modes, without_tf32
from .parents import adapt_to_chains
from .pipeline import Compression
from .plain import compress_weight
from .report import LayerReport, Report  # Saved models look for these two in this module.
from .restore import restore as restore  # and an old pickle for this one
from .runner import Runner
from .selection import check_model, chosen, is_linear, obstacle, of_kind
from .sizes import Sizes
from .wrappers import unwrapped, without_prefix


@not_compiled
def compress(
    model: nn.Module,
    rank: int | float | Sequence[int] | None = None,
    *,
    error: float | None = None,
    layers: Sequence[str | type] | Mapping[Any, Any] | None = None,
    keep: float | None = None,
    data: Iterable[Any] | None = None,
    progress: bool = False,
) -> Any:
    """Make a smaller copy of a network, by Tucker decompositions of its layers.

    Each Conv1d, Conv2d and Conv3d becomes three convolutions. The first reduces the input
    channels, the second has the kernel, and the third restores the output channels. A Linear, or
    Hugging Face's Conv1D, becomes two. For a trained network, give `keep` and `data`.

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
    layers : sequence or mapping, optional
        The only layers to compress: their names in `named_modules()`, patterns such as
        "encoder.*.mlp.*", or types. A mapping gives each its own rank, or None. By default, all
        convolutions, and all linear layers too if the convolutions alone cannot meet `keep`, or
        hold fewer weights than those and would lose over half of them.
    keep : float, optional
        The share of the whole model's parameters to keep, in (0, 1]. It is never exceeded. Each
        layer's rank follows from what its error costs the model's output.
    data : iterable, optional
        Batches of typical inputs that can be read again, such as a `DataLoader`. Each is a
        tensor, a tuple that begins with one, or a dict of keyword arguments. No labels are
        needed. One sample in 16, and at most 64, is held out to judge the result.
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
        choose, `data` has too few samples to fit a layer, or the new output is far from the old.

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
    check_model(model)
    model, prefix = unwrapped(model)
    named = None if layers is None else chosen(model, without_prefix(prefix, layers))
    selection = of_kind(model, linear=False) if named is None else named
    _check_targets(rank, error, keep, [each for _, each in selection.values()])
    with ordinary_modes(model.parameters()) as autocasts, without_tf32():
        if named is None and keep is not None and _needs_linear_layers(model, keep):
            selection = of_kind(model, linear=True)
        small = _compressed(model, selection, rank, error, keep, data, progress, autocasts)
    note_buffer_dtypes(small)
    return adapt_to_chains(small)


def _uses(model: nn.Module) -> Counter[int]:
    """How many modules hold each parameter."""
    return Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))


def _needs_linear_layers(model: nn.Module, keep: float) -> bool:
    """A transformer's few convolutions may just meet `keep`, and be ruined by it."""
    uses, total = _uses(model), count_parameters(model)
    layers = {name: layer for name, (layer, _) in of_kind(model, linear=True).items()}
    free = {name: layer for name, layer in layers.items() if not obstacle(model, layer, uses)}
    convolutions = {name: layer for name, layer in free.items() if not is_linear(layer)}
    if Sizes(model, convolutions, uses).smallest({}) > keep * total:
        return True
    theirs, both = (sum(map(count_parameters, each.values())) for each in (convolutions, free))
    return 2 * theirs < both and 2 * (1 - keep) * total > theirs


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
    uses, reports, ranks = _uses(model), {}, {}
    for name, (layer, own) in selection.items():
        if reason := obstacle(model, layer, uses):
            size = count_parameters(layer)
            reports[name] = LayerReport(name, size, size, left_alone=reason)
        elif own is not None or rank is not None:
            ranks[name] = rank if own is None else own
    originals = {name: layer for name, (layer, _) in selection.items() if name not in reports}
    # The work sees a Linear in the place of each Conv1D. The other parameters are shared.
    linears = {id(layer): as_linear(layer) for layer in originals.values() if is_conv1d(layer)}
    plain = copied(model, {id(p): p for p in model.parameters()} | linears) if linears else model
    free = {name: plain.get_submodule(name) for name in originals}
    memo: dict[int, Any] = {}
    change = None
    if keep is None and data is None:
        for name, layer in free.items():
            bound = None if name in ranks else error
            reports[name] = compress_weight(name, layer, ranks.get(name), bound, memo)
    else:
        from tqdm.auto import tqdm

        sizes = Sizes(plain, free, _uses(plain))
        budget = None if keep is None else sizes.budget(keep, ranks)
        run = Compression(plain, free, sizes, memo, reports)
        if data is None:
            warn(
                "keep without data guesses from the weights and batch norms what each layer needs. "
                "A few hundred typical inputs, passed as data=, can keep far more of the accuracy"
            )
            run.fit(ranks, budget)
        else:
            runner = Runner(plain, autocasts)
            with runner.forked_generators(), tqdm(unit=" batches", disable=not progress) as bar:
                run.read(data, runner, Usage(runner, selection), bar, gradients=error is None)
                if error is not None:
                    run.fit_within(error, [name for name in free if name not in ranks])
                run.fit(ranks, budget)
                change = run.finish()
    memo |= {id(originals[name]): memo[id(new)] for name, new in free.items() if id(new) in memo}
    small = copied(model, memo)
    counts = count_parameters(model), count_parameters(small)
    small.tucker_report = Report([reports[name] for name in selection], *counts, change)
    return small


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
