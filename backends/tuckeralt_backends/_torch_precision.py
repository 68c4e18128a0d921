"""Suspending TF32 and bfloat16 products, which are settings of the process.

PyTorch has older and newer flags for them, and reading an older one raises while the two
disagree. Other threads may read at any time, so both are changed in one call. PyTorch 2.9.0 warns
at any use of the older ones, so they are left alone unless the newer ones show a lowered precision.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import torch

from ._cpu.threads import SharedSetting
from ._notices import ignoring

_NOTICE = "Please use the new API settings to control TF32"
_MATMULS: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


class Precision(NamedTuple):
    older: str
    newer: list[str]

    @property
    def is_lowered(self) -> bool:
        return not {"none", "ieee"}.issuperset(self.newer)


def _read() -> Precision:
    precision = Precision("highest", [matmul.fp32_precision for matmul in _MATMULS])
    return precision._replace(older=_older()) if precision.is_lowered else precision


def _older() -> str:
    older = "highest"
    with ignoring(_NOTICE), suppress(RuntimeError):  # the user's own flags disagree
        older = "high" if _MATMULS[0].allow_tf32 else older
        older = torch.get_float32_matmul_precision()
    return older


def _write(precision: Precision) -> None:
    if precision.older != _older():
        with ignoring(_NOTICE):
            torch.set_float32_matmul_precision(precision.older)
    for matmul, newer in zip(_MATMULS, precision.newer, strict=True):
        # Reading gives the inherited value, so inherit again wherever that restores it.
        for value in "none", newer:
            if matmul.fp32_precision != newer:
                matmul.fp32_precision = value


full_precision = SharedSetting(_read, _write, Precision("highest", ["ieee"] * 2))


# Convolutions and recurrent layers have flags of their own, under which TF32 is on by default.
_LAYERS: list[Any] = [torch.backends.cudnn.conv, torch.backends.cudnn.rnn]  # type: ignore[attr-defined]


class LayerPrecision(NamedTuple):
    older: bool | None
    """None if the user's own flags disagree."""
    newer: list[str]


def _read_layers() -> LayerPrecision:
    older = None
    with ignoring(_NOTICE), suppress(RuntimeError):
        older = torch.backends.cudnn.allow_tf32
    return LayerPrecision(older, [layer.fp32_precision for layer in _LAYERS])


def _write_layers(precision: LayerPrecision) -> None:
    if precision.older is not None:
        with ignoring(_NOTICE):
            torch.backends.cudnn.allow_tf32 = precision.older
    for layer, newer in zip(_LAYERS, precision.newer, strict=True):
        if layer.fp32_precision != newer:
            layer.fp32_precision = newer


layers_in_full_precision = SharedSetting(
    _read_layers, _write_layers, LayerPrecision(False, ["ieee"] * 2)
)
