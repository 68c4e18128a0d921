"""TensorLy 0.10's Tucker calls on this library's engine, so that only the import need change.

The arguments, defaults, stopping rule and return types are TensorLy's. The manual's page on
migrating lists the few differences.
"""

from ._non_negative import Tucker_NN, Tucker_NN_HALS, non_negative_tucker, non_negative_tucker_hals
from ._tucker import Tucker, partial_tucker, tucker

__all__ = [
    "Tucker",
    "Tucker_NN",
    "Tucker_NN_HALS",
    "non_negative_tucker",
    "non_negative_tucker_hals",
    "partial_tucker",
    "tucker",
]
