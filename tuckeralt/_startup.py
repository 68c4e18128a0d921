"""What comes before the slow imports: finding the back ends, and Ctrl-C in the command.

Python imports this package before it reaches the command's `main`, so the package imports this
module first. In any other program it leaves Ctrl-C alone.
"""

from __future__ import annotations

import os
import signal
import sys
from contextlib import suppress
from importlib.util import find_spec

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

# In a checkout that is not installed, the back ends lie in a folder beside this package.
_BACKENDS = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "backends")
if not find_spec("tuckeralt_backends") and os.path.isdir(_BACKENDS):
    sys.path.append(_BACKENDS)
