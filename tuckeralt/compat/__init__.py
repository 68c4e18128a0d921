"""TensorLy 0.10's Tucker calls on our engine. Changing the import is the whole migration.

The arguments, defaults, stopping rule and return types are TensorLy's. docs/migrating.md lists
the few places where we differ.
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
