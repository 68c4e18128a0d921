"""What the commands print."""

from __future__ import annotations

import json
from collections.abc import Mapping
from math import isnan
from typing import Any

from .._base.arrays import dtype_of
from .._calls.result import TuckerResult

# The ratio counts entries. Under its own name it would be taken for one of sizes.
_LABELS = {"compression_ratio": "entries per value"}


def summary(result: TuckerResult) -> dict[str, Any]:
    """The facts about a result that `compress` and `info` both print."""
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
    if isnan(result.relative_error):
        facts["relative_error"] = None
    if result.non_negative:
        facts["non_negative"] = True
    if result._limits:
        facts["clipped_to"] = result._limits
    if result._corrected:
        added = result._corrected.corrections
        bounds = {"error_bound": added.error, "max_error": added.max_error}
        facts |= {name: bound for name, bound in bounds.items() if bound is not None}
        if added.max_error is not None:
            facts["corrected_entries"] = len(added.places)
        if added.missing is not None:
            facts["missing_entries"] = int(added.missing.sum())
    return facts


def show(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print the facts, one to a line or as JSON."""
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if value is None:
            value = "unknown"
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, float):
            value = f"{value:.6g}"
        elif isinstance(value, tuple):
            value = ("x" if name == "shape" else ", ").join(map(str, value))
        print(f"{_LABELS.get(name, name.replace('_', ' ')):19}{value}")
