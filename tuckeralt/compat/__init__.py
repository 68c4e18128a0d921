"""TensorLy 0.10's Tucker calls on our engine. Changing the import is the whole migration.

The arguments, defaults, stopping rule and return types are TensorLy's. docs/migrating.md lists
the few places where its behaviour is a fault that we do not copy.
"""

from ._tucker import Tucker, partial_tucker, tucker

__all__ = ["Tucker", "partial_tucker", "tucker"]
