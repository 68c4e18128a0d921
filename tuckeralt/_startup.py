"""Ctrl-C while the command is still importing its libraries.

Python imports this package before it reaches the command's `main`, so the package imports this
module first. In any other program it does nothing.
"""

from __future__ import annotations

import os
import signal
import sys
from contextlib import suppress

INTERRUPTED = 130


def _quit(number: int, frame: object) -> None:
    """Nothing has been written yet, and a library might turn an exception into an ImportError."""
    os.write(2, b"tuckeralt: interrupted\n")
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    program, *arguments = sys.argv or [""]
    if program == "-m":  # so it reads until the module has been found
        return sys.orig_argv[-1 - len(arguments)] in ("tuckeralt", "-mtuckeralt")
    return os.path.basename(program) in ("tuckeralt", "tuckeralt.exe")


def finished() -> None:
    """From now on, Ctrl-C raises `KeyboardInterrupt` as usual."""
    if signal.getsignal(signal.SIGINT) is _quit:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with suppress(ValueError):  # only the main thread has signals
        signal.signal(signal.SIGINT, _quit)
