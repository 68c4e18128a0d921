"""Predict a hyperspectral image from a twentieth of its entries."""

import numpy as np
from tensorly.datasets import load_indian_pines

import tuckeralt as ta

cube = load_indian_pines().tensor[::2, ::2]
seen = np.random.default_rng(0).random(cube.shape) < 0.05
result = ta.complete(np.nonzero(seen), cube[seen], (8, 8, 3), shape=cube.shape)

truth, predicted = cube[~seen], result.at(np.nonzero(~seen))
print(
    f"error on the hidden entries: {np.linalg.norm(truth - predicted) / np.linalg.norm(truth):.3f}"
)
