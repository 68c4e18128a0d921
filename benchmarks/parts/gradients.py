"""Gradients through a decomposition."""

from functools import partial

import numpy as np
import tensorly
import torch
from tensorly import decomposition

import tuckeralt as ta

from .. import workloads
from ..measure import in_turn


def gradients(full, folder):
    """Forward and backward on Indian Pines, beside a finite difference at the optimum"""
    step, rank = (1, (30, 30, 10)) if full else (6, (4, 4, 3))
    tensor = np.ascontiguousarray(workloads.pines()[::step, ::step, ::step])
    weights = np.random.default_rng(0).standard_normal(tensor.shape)

    def backward(decompose):
        x = torch.tensor(tensor, requires_grad=True)
        with tensorly.backend_context("pytorch"):
            (decompose(x, rank).to_tensor() * torch.from_numpy(weights)).sum().backward()
        return x.grad.numpy()

    methods = {
        "tuckeralt": ta.nn.tucker,
        "tuckeralt, tol=1e-6": partial(ta.nn.tucker, tol=1e-6),
        "tuckeralt, tol=1e-12": partial(ta.nn.tucker, tol=1e-12),
        "TensorLy": decomposition.tucker,
    }
    timed = in_turn({name: partial(backward, method) for name, method in methods.items()}, 5)
    exact, best = timed["tuckeralt, tol=1e-12"][1], ta.tucker(tensor, rank, tol=1e-12)
    along = 1e-2 * timed["TensorLy"][1]
    ends = [ta.hooi(tensor + sign * along, rank, init=best, tol=1e-14) for sign in (1, -1)]
    slope = np.vdot(ends[0].to_tensor() - ends[1].to_tensor(), weights) / 2
    for name, (seconds, gradient) in timed.items():
        yield {
            "name": name,
            "seconds": f"{seconds:.3g}",
            "speed": f"{timed['TensorLy'][0] / seconds:.1f}×",
            "from the finite difference": f"{abs(np.vdot(gradient, along) / slope - 1):.0e}",
            "from the strictest": f"{np.linalg.norm(gradient - exact) / np.linalg.norm(exact):.0e}",
        }
