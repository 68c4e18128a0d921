"""Non-negative models."""

from functools import partial

import numpy as np
from tensorly import decomposition

import tuckeralt as ta
from tuckeralt._bench.timing import true_error

from .. import workloads
from ..measure import in_turn


def non_negative(full, folder):
    """The default non-negative calls"""
    rng = np.random.default_rng(0)
    k = 5 if full else 1
    parts = [rng.random(shape) for shape in [(k, k, k), (60, k), (50, k), (40, k)]]
    cases = [("Exact, 60×50×40", np.einsum("pqr,ip,jq,kr->ijk", *parts, optimize=True), (k, k, k))]
    if full:
        cases.append(("Indian Pines", np.ascontiguousarray(workloads.pines()), (10, 10, 6)))
    if full and folder:
        cases.append(("Video, 1 in 4", workloads.video(folder)[::4].astype(float), (8, 16, 16)))
    methods = {
        "tuckeralt": ta.non_negative_tucker,
        "TensorLy, HALS": decomposition.non_negative_tucker_hals,
        "TensorLy, multiplicative": decomposition.non_negative_tucker,
    }
    for case, tensor, rank in cases:
        timed = in_turn(
            {name: partial(method, tensor, rank) for name, method in methods.items()},
            3 if full else 1,
        )
        errors = {name: true_error(tensor, *model) for name, (_, model) in timed.items()}
        reach = partial(_until, errors["TensorLy, HALS"], tensor, rank)
        seconds, result = in_turn({"": reach})[""]
        timed["tuckeralt, to the error of HALS"] = seconds, result
        for name, (seconds, model) in timed.items():
            yield {
                "case": f"{case} at {rank}",
                "name": name,
                "seconds": f"{seconds:.3g}",
                "speed": f"{timed['TensorLy, HALS'][0] / seconds:.1f}×",
                "error": f"{true_error(tensor, *model):.4g}",
            }


def _until(error, tensor, rank):
    return ta.non_negative_tucker(tensor, rank, callback=lambda now: now.relative_error <= error)
