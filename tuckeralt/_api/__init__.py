"""The public calls, their options, the driver that runs them, and their results."""

from . import released
from .calls import asi, hooi, hosvd, kkt_residual, tucker

__all__ = ["asi", "hooi", "hosvd", "kkt_residual", "tucker"]

released.register()
