"""A matrix product whose backward pass keeps full precision.

That pass runs under whatever settings surround the user's `backward()`, such as autocast.
"""

from __future__ import annotations

from typing import Any

import torch

from ._protocol import Backend


def is_tracked(left: torch.Tensor, right: torch.Tensor) -> bool:
    return (left.requires_grad or right.requires_grad) and torch.is_grad_enabled()


class TrackedProduct(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(backend: Backend, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        return left @ right

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.backend, *operands = inputs
        context.save_for_backward(*operands)
        context.save_for_forward(*operands)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> Any:
        backend, (left, right) = context.backend, context.saved_tensors
        _, for_left, for_right = context.needs_input_grad
        with backend.running():
            return (
                None,
                backend.matmul(gradient, right.mH).sum_to_size(left.shape) if for_left else None,
                backend.matmul(left.mH, gradient).sum_to_size(right.shape) if for_right else None,
            )

    @staticmethod
    def jvp(context: Any, _: None, of_left: torch.Tensor, of_right: torch.Tensor) -> Any:
        left, right = context.saved_tensors
        return of_left @ right + left @ of_right
