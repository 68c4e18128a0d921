"""The compiled kernels for this processor. Their source is in `backends/kernels`.

Each takes plain NumPy arrays, and as its last argument the most threads that it may use. It
returns None for operands that it does not take, and so for any where there is no extension.

=================  ===========================================================================
`mode_product`     (tensor, matrix, mode), in the matrix's dtype
`projected`        (tensor, bases by mode, modes), on one thread
`mode_gram`        (tensor, mode, dtype's number, lead, whether to add the norms, signs, group)
`improve_basis`    (tensor, mode or None, basis, steps, excess)
`residual_norms`   (basis, image), with a fourth value that is 0
`orthonormal`      (matrix)
`polar`            (matrix)
`eigh`             (matrix, count)
`sparse_product`   (starts, columns, weights, dense)
`reads`            (tensor), with no threads: whether the product and the Gram matrix take it
=================  ===========================================================================
"""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from typing import Any


class Absent:
    """Stands in for the extension, and declines everything."""

    mode_product = mode_gram = improve_basis = residual_norms = staticmethod(lambda *_: None)
    projected = orthonormal = polar = eigh = sparse_product = reads = mode_product


def module_for(instruction_set: str) -> Any:
    """Import it only for one of the `instruction_sets`, since its code runs at once."""
    return import_module(f"._{instruction_set}", __package__)


def instruction_sets() -> list[str]:
    """Those that were built and that this processor has, best first."""
    try:
        names = module_for("baseline").instruction_sets()
    except ImportError:
        return []
    return [name for name in names if find_spec(f"._{name}", __package__)]


def _chosen() -> tuple[str, Any]:
    """What is in use, in words, and its kernels."""
    if os.environ.get("TUCKERALT_COMPILE") == "0":
        return "plain NumPy, since TUCKERALT_COMPILE is 0", Absent()
    if not (names := instruction_sets()):
        return "plain NumPy, since the kernels were not built (they need GCC or Clang)", Absent()
    return f"compiled kernels ({names[0]})", module_for(names[0])


IN_USE, kernels = _chosen()
