"""What the benchmarks add to the timing of `tuckeralt bench`."""

import gc

import numpy as np

from tuckeralt._bench import machine as _machine
from tuckeralt._bench.peak_memory import peak_memory as _peak_memory
from tuckeralt._bench.targets import NUMPY as NUMPY
from tuckeralt._bench.targets import available as available

SLOW = 3  # seconds: a call this long is not repeated


def peak_memory(target):
    """A block whose list gets the most memory that it added, in bytes."""
    gc.collect()
    return _peak_memory(target.backend)


def in_turn(calls, repeats=3):
    """For each call, its median seconds and its value. A slow one is its own warm-up."""
    firsts = {name: NUMPY.seconds(call) for name, call in calls.items()}
    times = {name: [first[0]] * (first[0] > SLOW) for name, first in firsts.items()}
    quick = [name for name in calls if not times[name]]
    for name in quick * repeats:
        times[name].append(NUMPY.seconds(calls[name])[0])
    return {name: (float(np.median(times[name])), firsts[name][1]) for name in calls}


def pass_limit(target, array, dtype, rank):
    """The least time for one product over `array`: to read it, or to multiply at GEMM speed."""
    side = min(2048, 8 * round(np.prod(array.shape) ** (1 / 3)))
    square, flat = target.put(np.ones((side, side), dtype)), target.seconds(array.ravel)[1]
    read, gemm = (
        min(target.seconds(call)[0] for _ in range(5))
        for call in (lambda: flat @ flat, lambda: square @ square)
    )
    return max(read, gemm * len(flat) * min(rank) / side**3)


def machine():
    found = available()
    return _machine.hardware(found) | _machine.versions() | {"targets": list(map(str, found))}


def table(rows):
    """Markdown for a list of dicts. A column that no row fills is left out."""
    names = list(dict.fromkeys(name for row in rows for name, value in row.items() if value != ""))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
