"""PyTorch modules made from decompositions. They need the extra tuckeralt[torch]."""

from .._base.extras import require as _require

_require("torch", "torch")

from ._compress import LayerReport, Report, compress, restore  # noqa: E402
from ._projection import Projection  # noqa: E402

__all__ = ["LayerReport", "Projection", "Report", "compress", "restore"]
