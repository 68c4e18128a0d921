"""The indices of a sparse matrix, as `Backend.sparse_product` takes them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a sparse matrix are: row i has `columns[starts[i]:starts[i + 1]]`."""

    starts: NDArray[Any]
    columns: NDArray[Any]
    kept: dict[Any, Any] = field(default_factory=dict)
    """What a back end has made of it."""

    @classmethod
    def of_runs(cls, firsts: NDArray[Any], columns: NDArray[Any]) -> Pattern:
        """From the first entry of each row, and the column of each entry."""
        kind = np.int32 if max(len(columns), columns.max(initial=0)) < 2**31 - 1 else np.int64
        return cls(np.append(firsts, len(columns)).astype(kind), columns.astype(kind))

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def rows(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(self.height), np.diff(self.starts))
