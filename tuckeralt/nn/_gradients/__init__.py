"""Decompositions that carry gradients."""

from .call import tucker, tucker_batch

__all__ = ["tucker", "tucker_batch"]
