"""Tucker models of labelled data, with components that can be read.

It needs the extra tuckeralt[xarray].
"""

from .._base.extras import require as _require

_require("xarray", "xarray")

from ._fit import fit  # noqa: E402
from ._model import from_dataset  # noqa: E402
from ._rank_table import rank_table  # noqa: E402

__all__ = ["fit", "from_dataset", "rank_table"]
