"""Decompositions in PyTorch models. They need the extra tuckeralt[torch]."""

import sys as _sys

from .._base.extras import require as _require

_require("torch", "torch")

from ._compression import call as _call  # noqa: E402
from ._compression import layers as _layers  # noqa: E402
from ._compression import report as _report  # noqa: E402
from ._compression import restore as _restore  # noqa: E402
from ._compression.call import compress  # noqa: E402
from ._compression.report import LayerReport, Report  # noqa: E402
from ._compression.restore import restore  # noqa: E402
from ._gradients import tucker, tucker_batch  # noqa: E402
from ._projection import Projection  # noqa: E402

# Saved networks and reports name the modules that their classes were in.
_OLD_PATHS = {"_compress": _call, "_layers": _layers, "_report": _report, "_restore": _restore}
_sys.modules.update({f"{__name__}.{name}": module for name, module in _OLD_PATHS.items()})

__all__ = ["LayerReport", "Projection", "Report", "compress", "restore", "tucker", "tucker_batch"]
