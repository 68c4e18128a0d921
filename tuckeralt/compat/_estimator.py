"""What TensorLy's decomposition classes have in common."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

from tuckeralt_backends import Array


@dataclass(eq=False, repr=False)
class Estimator:
    """The fields of a subclass are the arguments of the function that it calls."""

    rank: Any = None
    n_iter_max: int = 100
    init: Any = "svd"

    def fit(self, tensor: Array) -> Self:
        """Decompose a tensor, and keep the result as `decomposition_`.

        Parameters
        ----------
        tensor : array
            The tensor to decompose.

        Returns
        -------
        Self
            This estimator.
        """
        self.fit_transform(tensor)
        return self

    def fit_transform(self, tensor: Array) -> Any:
        """Do as `fit` does, but return the decomposition.

        Parameters
        ----------
        tensor : array
            As for `fit`.

        Returns
        -------
        tensorly.tucker_tensor.TuckerTensor
            The core and the factors.
        """
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        self.decomposition_ = self._decomposition(tensor, settings)
        return self.decomposition_

    def _decomposition(self, tensor: Array, settings: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rank={self.rank!r})"
