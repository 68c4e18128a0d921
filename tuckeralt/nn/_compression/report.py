"""What `compress` did to a network."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerReport:
    """What became of one layer.

    Attributes
    ----------
    name : str
        As in the model's `named_modules()`.
    parameters_before, parameters_after : int
        Of the layer, and of what stands in its place.
    rank : tuple of int or None
        Of the output and the input channels; for a Linear, one number.
    error : float or None
        The relative error of the weight at that rank. If `compress` was given both `error` and
        `data`, it is the error that they bound, which is that of the layer's output.
    left_alone : str or None
        The reason, if the layer was not replaced.
    multiply_adds_before, multiply_adds_after : int or None
        For one sample of `data`, on average, over all calls of the layer. None without `data`.
    """

    name: str
    parameters_before: int
    parameters_after: int
    rank: tuple[int, ...] | None = None
    error: float | None = None
    left_alone: str | None = None
    multiply_adds_before: int | None = None
    multiply_adds_after: int | None = None


@dataclass(frozen=True)
class Report:
    """Every chosen layer, and the parameters of the whole model. Print it for a table.

    Attributes
    ----------
    layers : list of LayerReport
        One for each chosen layer, whether it was replaced or not.
    parameters_before, parameters_after : int
        Of the whole model.
    output_change : float or None
        ‖new output − old output‖ / ‖old output − its mean‖, on samples of `data` that were held
        out of the fit. It covers the finite entries of a floating-point output, and of several
        outputs the one that changed most. None without `data`, if it had nothing to hold out, or
        if the outputs are empty or change shape.
    """

    layers: list[LayerReport]
    parameters_before: int
    parameters_after: int
    output_change: float | None = None

    def __str__(self) -> str:
        width = max([5, *(len(layer.name) for layer in self.layers)])
        counted = any(layer.multiply_adds_before is not None for layer in self.layers)
        heading = f"{'multiply-adds':>32}" if counted else ""
        lines = [f"{'layer':{width}}  {'rank':12}{'parameters':>25}{heading}  {'error':>8}"]
        for layer in [
            *self.layers,
            LayerReport("model", self.parameters_before, self.parameters_after),
        ]:
            counts = _change(layer.parameters_before, layer.parameters_after).rjust(25)
            if counted:
                counts += _change(layer.multiply_adds_before, layer.multiply_adds_after).rjust(32)
            error = "" if layer.error is None else f"{layer.error:.3g}"
            note = f"left alone: {layer.left_alone}" if layer.left_alone else ""
            rank = str(layer.rank or "")
            lines.append(f"{layer.name:{width}}  {rank:12}{counts}  {error:>8}  {note}".rstrip())
        if self.output_change is not None:
            lines.append(f"relative change of the held-out output: {self.output_change:.3g}")
        return "\n".join(lines)


def _change(before: int | None, after: int | None) -> str:
    return "" if before is None else f"{before:,} -> {after:,}"
