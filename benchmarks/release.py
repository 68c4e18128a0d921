"""An earlier commit of tuckeralt, imported beside this one under another name."""

import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

COMMIT = "89c33ff"


@cache
def _folder():
    return tempfile.TemporaryDirectory(prefix="tuckeralt-release-")


@cache
def load():
    """The release's package, or None where git or that commit is not at hand."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT, "tuckeralt", "backends"]
    try:
        packed = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        for member in archive:
            if member.name.endswith(".py"):
                name = member.name.removeprefix("backends/").replace("tuckeralt", "released")
                path = Path(_folder().name, name)
                path.parent.mkdir(parents=True, exist_ok=True)
                source = archive.extractfile(member).read()
                path.write_bytes(source.replace(b"tuckeralt", b"released"))
    sys.path.append(_folder().name)
    return import_module("released")
