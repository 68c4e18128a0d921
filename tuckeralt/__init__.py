"""Fast Tucker decomposition of real and complex tensors, on NumPy, PyTorch, CuPy and JAX.

>>> import numpy as np, tuckeralt as ta
>>> tensor = np.random.default_rng(0).standard_normal((20, 30, 40))
>>> core, factors = ta.tucker(tensor, (2, 3, 4))
>>> core.shape, [factor.shape for factor in factors]
((2, 3, 4), [(20, 2), (30, 3), (40, 4)])
"""

from . import _startup  # noqa: F401  (it must come before the slow imports)

# isort: split
from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from tuckeralt_backends import Backend, BackendUnavailableError

from . import _released  # noqa: F401  (it lets old pickles load)
from ._base.coordinates import SparseTensor
from ._base.version import __version__ as __version__
from ._batch.call import tucker_batch
from ._batch.result import BatchResult
from ._calls.reporting import ConvergenceWarning
from ._calls.result import History, TuckerResult
from ._completion.call import complete
from ._formats.catalogue import read_tensor
from ._hosvd import hosvd
from ._incremental.call import Incremental
from ._inspection.call import kkt_residual
from ._iterations import asi, hooi
from ._load import load
from ._models.concatenation import concatenate
from ._non_negative.call import non_negative_tucker
from ._packing.call import pack
from ._robust.call import robust_tucker
from ._tucker import tucker

__all__ = [
    "Backend",
    "BackendUnavailableError",
    "BatchResult",
    "ConvergenceWarning",
    "History",
    "Incremental",
    "SparseTensor",
    "TuckerResult",
    "asi",
    "complete",
    "concatenate",
    "hooi",
    "hosvd",
    "kkt_residual",
    "load",
    "non_negative_tucker",
    "pack",
    "read_tensor",
    "robust_tucker",
    "tucker",
    "tucker_batch",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("analysis", "compat", "datasets", "diagnostics", "nn", "plot", "sklearn"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
