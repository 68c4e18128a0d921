"""Decompositions in PyTorch models. They need the extra tuckeralt[torch]."""

from .._base.extras import require as _require

_require("torch", "torch")

from ._compress import compress  # noqa: E402
from ._gradients import tucker, tucker_batch  # noqa: E402
from ._projection import Projection  # noqa: E402
from ._report import LayerReport, Report  # noqa: E402
from ._restore import restore  # noqa: E402

__all__ = ["LayerReport", "Projection", "Report", "compress", "restore", "tucker", "tucker_batch"]
