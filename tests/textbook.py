"""The paper's algorithms and the test tensors, in plain NumPy and with no thought for speed."""

import tracemalloc

import numpy as np


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    draw = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        draw = draw + 1j * rng.standard_normal(shape)
    return draw.astype(dtype)


def orthonormal(shape, rank, dtype=np.float64, seed=1):
    pairs = enumerate(zip(shape, rank, strict=True))
    return [np.linalg.qr(gaussian(size, dtype, [seed, i]))[0] for i, size in pairs]


def low_rank(shape, rank, dtype=np.float64, noise=0.0, seed=0):
    """Of exact multilinear rank `rank`, plus `noise` times a Gaussian tensor."""
    model = expand(gaussian(rank, dtype, seed + 1), orthonormal(shape, rank, dtype, seed + 2))
    return (model + noise * gaussian(shape, dtype, seed + 3)).astype(dtype)


def hilbert(size):
    i, j, k = np.ogrid[1 : size + 1, 1 : size + 1, 1 : size + 1]
    return 1 / (i + j + k)


def double(array):
    array = np.asarray(array)
    return array.astype(np.result_type(array, np.float64))


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def times(tensor, matrix, mode):
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)


def expand(core, factors, modes=None):
    for mode, factor in zip(modes or range(len(factors)), factors, strict=True):
        core = times(core, factor, mode)
    return core


def project(tensor, factors, skip=None):
    for mode, factor in enumerate(factors):
        if mode != skip:
            tensor = times(tensor, factor.conj().T, mode)
    return tensor


def c_matrix(tensor, factors, mode):
    return unfold(project(tensor, factors, mode), mode)


def objective(tensor, factors):
    return np.linalg.norm(project(tensor, factors)) ** 2


def top(matrix, rank):
    return np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]


def polar(matrix):
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def hooi_step(C, P):
    return top(C, P.shape[1])


def greedy_step(C, P):
    new = hooi_step(C, P)
    return new @ polar(new.conj().T @ P)


def asi_step(C, P):
    return polar(C @ C.conj().T @ P)


def asi_qr_step(C, P):
    q, r = np.linalg.qr(C @ C.conj().T @ P)
    return q * (np.diag(r) / abs(np.diag(r)))


def residual(tensor, C, P, mode):
    HP = C @ C.conj().T @ P
    scale = np.linalg.norm(tensor) * np.linalg.norm(unfold(tensor, mode), 2)
    return np.linalg.norm(HP - P @ P.conj().T @ HP) / scale


def kkt(tensor, factors):
    return sum(residual(tensor, c_matrix(tensor, factors, m), P, m) for m, P in enumerate(factors))


def sweeps(tensor, factors, step, count, jacobi=False):
    """The factors after each sweep, and two cheap KKT residuals.

    The first is the paper's. The second has the lower bound ‖H P‖ / ‖Cᴴ P‖ for ‖B_ufd‖₂.
    """
    factors = list(factors)
    for _ in range(count):
        seen, cheap = list(factors) if jacobi else factors, np.zeros(2)
        for mode in range(tensor.ndim):
            C = c_matrix(tensor, seen, mode)
            half = C.conj().T @ factors[mode]
            bound = np.linalg.norm(C @ half) / np.linalg.norm(half)
            scales = np.array([1, np.linalg.norm(unfold(tensor, mode), 2) / bound])
            cheap += residual(tensor, C, factors[mode], mode) * scales
            factors[mode] = step(C, factors[mode])
        yield list(factors), cheap


def hosvd(tensor, rank, sequential=False):
    factors = []
    for mode, k in enumerate(rank):
        factors.append(top(unfold(tensor, mode), k))
        if sequential:
            tensor = times(tensor, factors[-1].conj().T, mode)
    return factors


def distance(first, second):
    """‖sin Θ‖₂ of two orthonormal bases."""
    return np.linalg.norm(first - second @ (second.conj().T @ first), 2)


def true_error(tensor, core, factors, modes=None):
    tensor, core = double(tensor), double(core)
    scale = abs(tensor).max() or 1
    model = expand(core / scale, [double(f) for f in factors], modes)
    return np.linalg.norm(tensor / scale - model) / (np.linalg.norm(tensor / scale) or 1)


def peak_bytes(call):
    """The most that NumPy held at once during `call`, which runs once before to warm up."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def non_negative(shape, rank, noise=0.0, seed=0):
    """A model with no negative entry, whose factors are half zeros, plus Gaussian noise."""
    rng = np.random.default_rng(seed)
    factors = [np.maximum(rng.standard_normal(size), 0) for size in zip(shape, rank, strict=True)]
    return expand(rng.random(rank), factors) + noise * gaussian(shape, seed=seed)


def decaying(shape, power, dtype=np.float64, seed=0):
    """A tensor whose singular values fall by a power law in every mode."""
    tensor = gaussian(shape, dtype, seed)
    for mode, basis in enumerate(orthonormal(shape, shape, dtype, seed)):
        tensor = times(tensor, basis * np.arange(1, shape[mode] + 1) ** -power, mode)
    return np.ascontiguousarray(tensor)
