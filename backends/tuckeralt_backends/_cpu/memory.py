"""How much more memory this process may take."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")
# For each version of Linux's control groups: the limit, the use, and the cache that can be dropped.
_VERSION_2 = "memory.max", "memory.current", "inactive_file"
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"


def free_bytes() -> int:
    """What the machine has free, or less within the limit of a container or a batch job."""
    import psutil

    return max(0, min([int(psutil.virtual_memory().available), *_headrooms()]))


def _headrooms() -> Iterator[int]:
    lines = []
    with suppress(OSError):
        lines = (ROOT / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, used, cache = _VERSION_1 if controllers else _VERSION_2
        group = Path(path.lstrip("/"))
        # A parent's limit binds too, and a container sees its own group as the root.
        for folder in (ROOT / "sys/fs/cgroup" / controllers / g for g in [group, *group.parents]):
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
                with suppress(OSError, ValueError):
                    words = (folder / "memory.stat").read_text().split()
                    room += int(words[words.index(cache) + 1])
                yield room
