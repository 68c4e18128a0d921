"""Reading tensors from the files that people have."""

from .catalogue import read_tensor

__all__ = ["read_tensor"]
