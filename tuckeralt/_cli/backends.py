"""`tuckeralt backends`: what this machine can run, and whether its answers are right."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from tuckeralt_backends import Backend, BackendUnavailableError, get_backend
from tuckeralt_backends._cpu.kernels import IN_USE

from .._bench.machine import versions
from . import known_answers

_TARGETS = [
    ("numpy", "cpu"),
    ("torch", "cpu"),
    ("torch", "cuda"),
    ("cupy", "cuda"),
    ("jax", "cpu"),
    ("jax", "cuda"),
]
_ROW = "{backend:8}{device:8}{dtype:12}{problem:17}{method:21}"


class WrongAnswerError(Exception):
    """A back end has failed the check."""


def run(options: Namespace) -> None:
    say = (lambda _: None) if options.json else print
    rows, usable = [], list[Backend]()
    for name, device in _TARGETS:
        try:
            usable += _devices(get_backend(name, device))
            reason = None
        except BackendUnavailableError as error:
            reason = " ".join(str(error).split())
        rows.append({"backend": name, "device": device, "available": not reason, "reason": reason})
        say(f"{name:7}{device:6}{f'no: {reason}' if reason else 'yes'}")
    say(f"\nOn the CPU, the arithmetic is done by {IN_USE}.")
    facts: dict[str, Any] = {"backends": rows, "kernels": IN_USE}
    if options.check:
        facts |= {"versions": versions(), "checks": []}
        say("\n" + ", ".join(" ".join(pair) for pair in facts["versions"].items()) + "\n")
        titles = {name: name for name in ("backend", "device", "dtype", "problem", "method")}
        say(_ROW.format(**titles) + "error      expected   |PhP-I|   seconds  peak MB  tensor MB")
        for row in (row for backend in usable for row in known_answers.checks(backend)):
            facts["checks"].append(row)
            say(_line(row))
    if options.json:
        print(json.dumps(facts))
    if wrong := sum(not row["right"] for row in facts.get("checks", ())):
        raise WrongAnswerError(f"{wrong} of {len(facts['checks'])} answers are wrong")


def _devices(first: Backend) -> Iterator[Backend]:
    """Each GPU of its library."""
    if first.device == "cpu":
        yield first
        return
    with suppress(BackendUnavailableError):
        for index in range(64):
            yield get_backend(first.name, f"cuda:{index}")


def _line(row: dict[str, Any]) -> str:
    if "failure" in row:
        return _ROW.format(**row) + f"WRONG: {row['failure']}"
    figures = "{error:<11.3e}{expected:<11.3e}{orthonormality:<10.1e}{seconds:<9.3f}"
    sizes = f"{row['peak_bytes'] / 1e6:<9.1f}{row['tensor_bytes'] / 1e6:<11.1f}"
    return (_ROW + figures).format(**row) + sizes + ("ok" if row["right"] else "WRONG")
