"""`tuckeralt demo`."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable

from .._calls.result import TuckerResult
from .._inspection import views
from .._iterations import asi, hooi
from .._tucker import tucker
from .commands import check_figure, draw

DEMO_RANK = 30, 30, 10


def run(options: Namespace) -> None:
    """Decompose the cube in several ways, and print a line for each."""
    from tensorly.datasets import load_indian_pines

    if options.figure:
        check_figure(options.figure, options.force)
    cube = load_indian_pines().tensor
    print(f"Indian Pines, a {'x'.join(map(str, cube.shape))} hyperspectral image in {cube.dtype}")
    print("(Baumgardner, Biehl and Landgrebe, Purdue University; shipped with TensorLy)\n")
    print(f"{'call':34}{'rank':>14}{'error':>10}{'size in bytes':>22}{'sweeps':>8}{'seconds':>9}")
    calls: dict[str, Callable[[], TuckerResult]] = {
        "hooi(x, rank)": lambda: hooi(cube, DEMO_RANK),
        "asi(x, rank)": lambda: asi(cube, DEMO_RANK),
        "asi(x, rank, accelerate='locg')": lambda: asi(cube, DEMO_RANK, accelerate="locg"),
        "tucker(x, error=0.05)": lambda: tucker(cube, error=0.05),
        "tucker(x, rank)": lambda: tucker(cube, DEMO_RANK),
    }
    for name, call in calls.items():
        began = time.perf_counter()
        result = call()
        size = views.size_in_words(cube.nbytes, views.stored_bytes(result))
        print(
            f"{name:34}{result.rank!s:>14}{result.relative_error:10.6f}{size:>22}"
            f"{result.sweeps:8}{time.perf_counter() - began:9.2f}",
            flush=True,
        )
    if options.figure:
        draw(options.figure, result, cube)
