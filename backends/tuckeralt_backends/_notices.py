"""Ignoring one warning of another library."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring(beginning: str) -> Iterator[None]:
    """Ignore the warnings that begin so, by one filter that is taken out again.

    To restore a copy of all filters, as the standard library does, would undo or perpetuate
    whatever other threads did to them meanwhile.
    """
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", re.compile(beginning), Warning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # someone has reset them
            filters.remove(own)
