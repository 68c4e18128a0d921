"""Compress a hyperspectral image to a given error, save it, and read one spectrum back."""

import tempfile
from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

import tuckeralt as ta

cube = load_indian_pines().tensor  # 145 × 145 pixels, 200 bands
result = ta.tucker(cube, error=0.05)
print(result)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "pines.npz"
    result.save(path)
    print(f"{cube.nbytes:,} bytes in memory, {path.stat().st_size:,} on disk")
    spectrum = ta.load(path).to_tensor(np.s_[70, 70, :])

error = np.linalg.norm(spectrum - cube[70, 70]) / np.linalg.norm(cube[70, 70])
print(f"one pixel's error: {error:.3f}")
