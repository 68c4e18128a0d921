"""The array back ends of tuckeralt: one protocol, for NumPy, PyTorch, CuPy, JAX and your own."""

from ._protocol import Array, Backend, BackendUnavailableError
from ._registry import get_backend, owner, register

__all__ = ["Array", "Backend", "BackendUnavailableError", "get_backend", "owner", "register"]
