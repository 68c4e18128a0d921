"""Pickles name the module that a class was in. This keeps the released names loading."""

from __future__ import annotations

import sys
from types import ModuleType

from .._io.catalogue import read_tensor
from . import batch, driver, result


def register() -> None:
    """Give each old path a stand-in, which is where `pickle` looks first."""
    for path, names in {
        "_result": vars(result),
        "_batch": vars(batch),
        "_driver": vars(driver),
        "_files.catalogue": {"read_tensor": read_tensor},
        "_files": {},
    }.items():
        module = sys.modules[f"tuckeralt.{path}"] = ModuleType(f"tuckeralt.{path}")
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
