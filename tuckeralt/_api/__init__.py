"""The public calls, their options, the driver that runs them, and their results."""

from . import released  # noqa: F401
from .calls import hosvd, kkt_residual, tucker
from .iterations import asi, hooi

# Released pickles name the calls here.
__all__ = ["asi", "hooi", "hosvd", "kkt_residual", "tucker"]
