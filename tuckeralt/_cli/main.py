"""Running a command, and turning a user's mistake into a message and an exit code."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from tuckeralt_backends import BackendUnavailableError

from .. import _startup
from .._formats.entry import InputFileError
from . import backends, bench, commands, compress, demo, parser, paths
from .paths import OutputError

_COMMANDS = {
    "compress": compress.run,
    "expand": commands.expand,
    "info": commands.info,
    "plot": commands.plot,
    "backends": backends.run,
    "bench": bench.run,
    "demo": demo.run,
}
_EXIT_CODES: list[tuple[tuple[type[Exception], ...], int]] = [
    ((backends.WrongAnswerError,), 1),
    ((OutputError,), 4),
    ((InputFileError, OSError), 3),
    ((BackendUnavailableError, ImportError, MemoryError), 5),
    ((ValueError, TypeError, IndexError), 2),
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, or in `sys.argv`, and return its exit code."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # a path may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    options = parser.build().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
    show = warnings.showwarning
    try:
        _startup.finished()
        warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
        for name in "input", "original":
            if words := getattr(options, name, None):
                setattr(options, name, paths.inputs(words))
        _COMMANDS[options.command](options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _say("interrupted")
        return _startup.INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        code = next((code for kinds, code in _EXIT_CODES if isinstance(error, kinds)), None)
        if code is None:
            raise
        named = isinstance(error, OSError) and error.filename
        _say(f"error: {error.filename}: {error.strerror}" if named else f"error: {error}")  # type: ignore[attr-defined]
        return code
    finally:
        warnings.showwarning = show
    return 0


def _joined(arguments: Sequence[str]) -> list[str]:
    """Attach a value such as -5: to its flag, lest it be taken for a flag itself."""
    joined: list[str] = []
    for word in arguments:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _say(message: str) -> None:
    print(f"tuckeralt: {message}", file=sys.stderr)
