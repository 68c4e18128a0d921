"""The choice of an input by the type of what the user passed."""

from __future__ import annotations

from typing import Any

from ._base.dtensors import is_sharded
from ._calls.intake import Input
from ._calls.result import TuckerResult
from ._calls.sparse_input import input_of
from ._models.intake import ModelInput


def any_input(
    value: Any, backend: Any = None, device: Any = None, memory: Any = None, mask: Any = None
) -> Input:
    """For a call that takes a model or a sharded tensor, as well as a dense or a sparse one."""
    if isinstance(value, TuckerResult):
        return ModelInput(value, backend, device, mask)
    if not is_sharded(value):
        return input_of(value, backend, device, memory, mask)
    from ._sharded.intake import ShardedInput

    return ShardedInput(value, backend, device, memory, mask)
