"""What the commands print."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from .._api.result import TuckerResult
from .._base.arrays import dtype_of


def summary(result: TuckerResult) -> dict[str, Any]:
    names = (
        "shape",
        "modes",
        "rank",
        "relative_error",
        "compression_ratio",
        "converged",
        "sweeps",
        "passes",
    )
    facts = {"dtype": dtype_of(result.core).name} | {name: getattr(result, name) for name in names}
    return facts | ({"non_negative": True} if result.non_negative else {})


def show(facts: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, float):
            value = f"{value:.6g}"
        elif isinstance(value, tuple):
            value = ("x" if name == "shape" else ", ").join(map(str, value))
        print(f"{name.replace('_', ' '):19}{value}")
