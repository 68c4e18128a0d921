"""Tensors whose zeros, ties and symmetries can hold an iteration at a bad point."""

import numpy as np
from hypothesis import strategies as st

KINDS = ["diagonal", "permutation", "block", "checkerboard", "few", "repeated", "smooth"]


def make(kind, shape, dtype, seed):
    rng, index, tensor = np.random.default_rng(seed), np.indices(shape), np.zeros(shape)
    side = min(shape)
    if kind in ("diagonal", "permutation"):
        places = [
            np.arange(side) if kind == "diagonal" else rng.permutation(n)[:side] for n in shape
        ]
        tensor[tuple(places)] = rng.integers(1, 3, side)
    elif kind == "block":
        labels = [rng.integers(0, 3, n)[i] for n, i in zip(shape, index, strict=True)]
        tensor = rng.integers(0, 2, (3,) * len(shape))[tuple(labels)]
    elif kind == "checkerboard":
        tensor = index.sum(0) % rng.integers(2, 4)
    elif kind == "few":
        count = rng.integers(2, 9)
        tensor[tuple(rng.integers(0, n, count) for n in shape)] = rng.integers(1, 9, count)
    elif kind == "repeated":
        tensor = rng.integers(-1, 2, (2, *shape[1:]))[rng.integers(0, 2, shape[0])]
    else:  # it underflows towards its edges
        reach = np.sqrt(-np.log(np.finfo(dtype).tiny)) * rng.uniform(0.3, 1.2)
        points = (np.linspace(-reach, reach, n)[i] for n, i in zip(shape, index, strict=True))
        tensor = np.exp(-sum(x * x for x in points))
    return (tensor * (1j**seed if np.dtype(dtype).kind == "c" else 1)).astype(dtype)


@st.composite
def problems(draw):
    """A tensor and a rank that its core can fill."""
    shape = tuple(draw(st.lists(st.integers(3, 7), min_size=3, max_size=4)))
    kind, dtype = draw(st.sampled_from(KINDS)), draw(st.sampled_from(["f4", "f8", "c8", "c16"]))
    return make(kind, shape, dtype, draw(st.integers(0, 9999))), draw(st.integers(1, 3))
