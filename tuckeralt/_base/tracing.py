"""Public calls inside `torch.compile` and JAX's transformations. Neither library is imported."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_DISABLED: dict[Any, Any] = {}
NOT_EXPORTED = (
    "a decomposition cannot be traced or exported, since its steps depend on the values: the graph "
    "would hold that of the example alone. What can be exported is a tuckeralt.nn.Projection, "
    "whose factors are fitted beforehand, and a network from tuckeralt.nn.compress"
)


def not_compiled(function: Function) -> Function:
    """Decorates a public call, so that `torch.compile` breaks its graph there and runs it as it is.

    Our calls read values to decide what to do, so they cannot be traced.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        chosen = _disabled(function, call) if "torch._dynamo" in sys.modules else function
        return chosen(*arguments, **keywords)

    vars(call)["__signature__"] = signature(function)  # `getfullargspec` ignores `__wrapped__`
    return cast(Function, _never_inlined(call))


def _never_inlined(function: Function) -> Function:
    vars(function)["_torchdynamo_disable"] = True  # as `torch.compiler.disable` marks its own
    vars(function)["_torchdynamo_disable_msg"] = NOT_EXPORTED
    return function


@_never_inlined
def _disabled(function: Callable[..., Any], wrapper: Callable[..., Any]) -> Any:
    if function not in _DISABLED:
        # All wrappers share their code, which PyTorch would compile anew for each call and shape.
        if skip := getattr(sys.modules.get("torch._dynamo.eval_frame"), "skip_code", None):
            skip(wrapper.__code__)
        _DISABLED[function] = sys.modules["torch"].compiler.disable(function)
    return _DISABLED[function]


def is_traced(value: object) -> bool:
    """Whether it stands for an array inside `jax.jit`, `grad` or `vmap`."""
    return bool((jax := sys.modules.get("jax")) and isinstance(value, jax.core.Tracer))


def refuse_export(tensor: object) -> None:
    """Under `torch.jit.trace`, ONNX or `torch.export`, the result would become a constant."""
    if not (torch := sys.modules.get("torch")) or not isinstance(tensor, torch.Tensor):
        return
    is_input = not isinstance(tensor, torch.nn.Parameter)
    if torch.compiler.is_exporting() or (torch.jit.is_tracing() and is_input):
        raise RuntimeError(NOT_EXPORTED)
