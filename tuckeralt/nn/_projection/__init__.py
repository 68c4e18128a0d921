"""A layer that projects its input on fitted factors."""

from .module import Projection

__all__ = ["Projection"]
