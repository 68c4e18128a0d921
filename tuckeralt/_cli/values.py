"""Reading the values that people type."""

from __future__ import annotations

import re
import unicodedata
from argparse import ArgumentTypeError
from typing import Any

import numpy as np

from .._tensors.budget import parse_bytes


def _normalised(text: str) -> str:
    """Without the brackets, quotes and look-alike characters that pasting brings along."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    return text.strip().strip("\"'“”‘’").strip().strip("()[]").strip().removesuffix(",")


def word(text: str) -> str:
    """A name, in any case."""
    return _normalised(text).lower()


def integer(text: str) -> int:
    """One whole number."""
    try:
        return int(_normalised(text))
    except ValueError:
        raise ArgumentTypeError(f"expected a whole number; got {text!r}") from None


def integers(text: str) -> tuple[int, ...]:
    """12,11,10 or 12x11x10 or "12, 11, 10"."""
    parts = re.split(r"\s*[,;xX×*]\s*|\s+", _normalised(text))
    if not all(re.fullmatch(r"[+-]?\d+", part) for part in parts):
        raise ArgumentTypeError(
            f"expected whole numbers such as 12,11,10 or 12x11x10; got {text!r}"
        )
    return tuple(map(int, parts))


def rank(text: str) -> tuple[int, ...] | int | float | str:
    """One rank for each mode, one for all, a share of the entries such as 0.1, or auto."""
    if word(text) == "auto":
        return "auto"
    if re.fullmatch(r"0?\.\d+", _normalised(text)):
        return float(_normalised(text))
    numbers = integers(text)
    return numbers if len(numbers) > 1 else numbers[0]


def number(text: str) -> float:
    """0.01, 1e-2 or 1%."""
    plain = _normalised(text)
    try:
        return float(plain.removesuffix("%")) / (100 if plain.endswith("%") else 1)
    except ValueError:
        raise ArgumentTypeError(
            f"expected a number such as 0.01, 1e-2 or 1%; got {text!r}"
        ) from None


def count(text: str) -> int:
    """A large whole number, such as 2e6."""
    try:
        if 1 <= (value := float(_normalised(text))) < 2**63:
            return round(value)
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a count such as 2000000 or 2e6; got {text!r}")


def absolute(text: str) -> float:
    """A number in the data's own units, where a percentage has no meaning."""
    try:
        return float(_normalised(text))
    except ValueError:
        raise ArgumentTypeError(
            f"expected a number in the data's units, such as 0.05 or 5e-2; got {text!r}"
        ) from None


def size(text: str) -> int:
    """A count of bytes such as 256MB."""
    try:
        return parse_bytes(_normalised(text))
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def region(text: str) -> tuple[Any, ...]:
    """A NumPy index such as 0:10,:,5."""
    parts: list[Any] = []
    for part in (piece.strip() for piece in _normalised(text).split(",")):
        try:
            bounds = [
                int(bound) if bound.strip() else None
                for bound in part.replace("...", "").split(":")
            ]
            if part != "..." and ("." in part or bounds == [None] or len(bounds) > 3):
                raise ValueError
        except ValueError:
            raise ArgumentTypeError(
                f"expected indices and slices such as 0:10,:,5; got {text!r}"
            ) from None
        parts.append(... if part == "..." else slice(*bounds) if ":" in part else bounds[0])
    return tuple(parts)


def dtype(text: str) -> np.dtype[Any]:
    """A NumPy dtype that says how wide it is: "float" is 4 bytes in C and 8 in NumPy."""
    plain = _normalised(text)
    plain = plain.lower() if len(plain) > 3 else plain
    try:
        if plain in ("float", "int", "long", "complex"):
            raise TypeError
        return np.dtype(plain)
    except (TypeError, ValueError, SyntaxError):
        raise ArgumentTypeError(
            f"expected a type with its width, such as float32, int16 or '>f8'; got {text!r}"
        ) from None


def precision(text: str) -> str:
    """The name of a precision, which may be given as that of its real dtype."""
    return {"float32": "single", "float64": "double"}.get(word(text), word(text))
