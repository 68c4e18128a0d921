"""Keeping PyTorch's inference mode, autocast and TF32 away from the fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import torch

from tuckeralt_backends._torch_precision import full_precision, layers_in_full_precision


def _active_autocasts(tensors: Iterable[torch.Tensor]) -> dict[str, torch.dtype]:
    """The dtype of autocast, for the CPU and each of these tensors' device types where it is on."""
    return {
        kind: torch.get_autocast_dtype(kind)
        for kind in {"cpu", *(tensor.device.type for tensor in tensors)}
        if torch.amp.autocast_mode.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    }


@contextmanager
def autocasting(dtypes: Mapping[str, torch.dtype], enabled: bool = True) -> Iterator[None]:
    """Turn autocast on or off for these device types."""
    with ExitStack() as stack:
        for kind, dtype in dtypes.items():
            stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        yield


@contextmanager
def ordinary_modes(tensors: Iterable[torch.Tensor]) -> Iterator[Mapping[str, torch.dtype]]:
    """Compute on these tensors' devices without gradients, autocast or inference mode.

    A tensor that is made in inference mode could never be trained, or updated outside that mode.
    The value of the context is the autocasts that it has turned off.
    """
    autocasts = _active_autocasts(tensors)
    with torch.inference_mode(False), torch.no_grad(), autocasting(autocasts, enabled=False):
        yield autocasts


@contextmanager
def without_tf32() -> Iterator[None]:
    """Run a network's products, convolutions and recurrent layers in their full precision."""
    with ExitStack() as stack:
        if full_precision.users_value().is_lowered:
            stack.enter_context(full_precision.held())
        stack.enter_context(layers_in_full_precision.held())
        yield
