"""Denoise a complex tensor: three plane waves on an antenna array, over frequency and time."""

import numpy as np

import tuckeralt as ta

rng = np.random.default_rng(0)
shape = 32, 64, 100
waves = [np.exp(2j * np.pi * np.outer(np.arange(size), rng.random(3))) for size in shape]
signal = np.einsum("ir,jr,kr->ijk", *waves)
measured = signal + rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

result = ta.hooi(measured, 3)
for name, tensor in ("measured", measured), ("denoised", result.to_tensor()):
    print(f"{name}: {np.linalg.norm(tensor - signal) / np.linalg.norm(signal):.3f} from the signal")
print(ta.diagnostics.check(measured, result))
