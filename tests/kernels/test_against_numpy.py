"""Each kernel against NumPy, for each instruction set that this machine can run.

`make test-kernels` runs this file on a build with sanitizers, in the folder `TUCKERALT_CHECKED`.
"""

import os
import shutil
import sys
from importlib import import_module

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tuckeralt_backends import _gram
from tuckeralt_backends._cpu import kernels
from tuckeralt_backends._numpy_plain import PlainNumpy

from .. import textbook as tb

PLAIN, MANY = PlainNumpy(), settings(max_examples=120)
DTYPES = st.sampled_from(["f4", "f8", "c8", "c16"])
STORED = st.sampled_from(["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"])
SIDES = st.one_of(st.integers(1, 9), st.integers(10, 40), st.sampled_from([64, 65, 128, 300]))
SHAPES = st.lists(SIDES, min_size=1, max_size=4).filter(lambda shape: np.prod(shape) < 400_000)
THREADS, SEEDS = st.sampled_from([1, 2, 5]), st.integers(0, 2**16)


@pytest.fixture(
    scope="module",
    params=kernels.instruction_sets()[: 1 if "TUCKERALT_CHECKED" in os.environ else 3],
)
def kernel(request):
    if folder := os.environ.get("TUCKERALT_CHECKED"):
        sys.path.append(folder)
        return import_module(f"_{request.param}")
    return kernels.module_for(request.param)


@pytest.mark.skipif(not shutil.which("c++"), reason="this machine has no compiler")
def test_the_kernels_were_built():
    """A build that fails would otherwise pass for one without a compiler."""
    assert "baseline" in kernels.instruction_sets()


def placed(values, rng, lead=0):
    """A copy with its axes in any order in memory, at any offset, and at the end of its buffer."""
    order = [*range(lead), *lead + rng.permutation(values.ndim - lead)]
    memory = np.empty(values.size + (offset := rng.integers(8)), values.dtype)[offset:]
    copy = memory.reshape([values.shape[axis] for axis in order]).transpose(np.argsort(order))
    copy[...] = values
    return copy


def strided(values, rng):
    """A copy with gaps, or with negative steps."""
    steps = rng.choice([1, 2, -1], values.ndim)
    copy = placed(np.zeros(np.multiply(values.shape, abs(steps)), values.dtype), rng)
    copy = copy[tuple(slice(None, None, step) for step in steps)]
    copy[...] = values
    return copy


def awkward(shape, dtype, rng):
    """A matrix or a batch that is regular, graded, of low rank, with zero columns, or zero."""
    matrix, kind = tb.gaussian(shape, dtype, rng.integers(999)), rng.integers(6)
    if kind == 0:
        matrix = matrix[..., :2] @ tb.gaussian((min(2, shape[-1]), shape[-1]), dtype)
    scales = [1, 1, np.logspace(0, -12, shape[-1]), rng.random(shape[-1]) < 0.5, 0, 1e-15][kind]
    return (matrix * scales).astype(dtype)


def assert_near(found, expected, dtype, scale=None, digits=50):
    scale = abs(expected).max() if scale is None else scale
    assert_allclose(found, expected, rtol=0, atol=digits * float(np.finfo(dtype).eps * scale))


def assert_orthonormal(basis):
    product = basis.conj().mT @ basis
    assert_near(product, np.broadcast_to(np.eye(basis.shape[-1]), product.shape), basis.dtype)


@MANY
@given(SHAPES, st.integers(1, 50), DTYPES, st.integers(0, 3), THREADS, SEEDS)
def test_mode_product(kernel, shape, rank, dtype, items, threads, seed):
    rng, lead = np.random.default_rng(seed), [items] * bool(items)
    mode = int(rng.integers(len(shape)))
    tensor = placed(tb.gaussian((*lead, *shape), dtype), rng, len(lead))
    matrix = strided(tb.gaussian((*lead, rank, shape[mode]), dtype, 1), rng)
    found = kernel.mode_product(tensor, matrix, len(lead) + mode, threads)
    pairs = zip(tb.double(tensor), matrix, strict=True) if lead else [(tb.double(tensor), matrix)]
    expected = np.stack([tb.times(x, m, mode) for x, m in pairs]).reshape(found.shape)
    assert found.dtype == dtype
    assert_near(found, expected, dtype, shape[mode] ** 0.5 * 4)


@given(SHAPES, DTYPES, SEEDS)
def test_several_products_in_one_call(kernel, shape, dtype, seed):
    rng = np.random.default_rng(seed)
    tensor = placed(tb.gaussian(shape, dtype), rng)
    bases = tb.orthonormal(shape, [rng.integers(size) + 1 for size in shape], dtype)
    found = kernel.projected(tensor, dict(enumerate(bases)), rng.permutation(len(shape)).tolist())
    assert_near(found, tb.project(tb.double(tensor), bases), dtype, 4)


@pytest.mark.parametrize("shape", [(70, 90, 110), (3, 5000, 40), (9000, 33, 3), (130, 64, 128)])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_tensors_beyond_the_cache_give_the_same_bits_on_any_threads(kernel, shape, dtype):
    tensor = tb.gaussian(shape, dtype)
    for mode, size in enumerate(shape):
        for rank in 5, 21:
            matrix = tb.gaussian((rank, size), dtype, 1)
            found = kernel.mode_product(tensor, matrix, mode, 1)
            assert_near(found, tb.times(tb.double(tensor), matrix, mode), dtype)
            assert_array_equal(kernel.mode_product(tensor, matrix, mode, 7), found)
        if size < 200:
            grams = [
                kernel.mode_gram(tensor, mode, tensor.dtype.num, 0, False, None, 1, threads)
                for threads in (1, 40)
            ]
            unfolded = tb.unfold(tb.double(tensor), mode)
            assert_near(grams[0], unfolded @ unfolded.conj().T, dtype)
            assert_array_equal(*grams)


def test_a_long_sum_of_like_terms_keeps_its_digits(kernel):
    ones = np.full((2, 2_000_000), 0.1, "f4")
    exact = 2_000_000 * float(ones[0, 0]) ** 2
    for tensor, mode in (ones, 1), (ones.T.copy(), 0):
        assert_allclose(kernel.mode_product(tensor, ones[:1], mode, 2), exact, 2e-5)
        gram = kernel.mode_gram(tensor, 1 - mode, ones.dtype.num, 0, False, None, 1, 2)
        assert_allclose(gram, exact, 2e-5)


@MANY
@given(SHAPES, STORED, st.sampled_from(["f4", "f8"]), THREADS, SEEDS)
def test_entries_are_converted_as_they_are_read(kernel, shape, stored, dtype, threads, seed):
    rng = np.random.default_rng(seed)
    mode, kind = int(rng.integers(len(shape))), np.dtype(stored).kind
    values = rng.standard_normal(shape) if kind == "f" else rng.random(shape) < 0.5
    if kind in "iu":
        limits = np.iinfo(stored)
        values = rng.integers(limits.min, limits.max, shape, stored, True) >> 32 * (
            limits.bits == 64
        )
    tensor, exact = placed(values.astype(stored), rng), values.astype(stored).astype(float)
    matrix, unfolded = tb.gaussian((3, shape[mode]), dtype), tb.unfold(exact, mode)
    product = kernel.mode_product(tensor, matrix, mode, threads)
    assert_near(product, tb.times(exact, matrix, mode), dtype, shape[mode] * abs(exact).max())
    gram, norm, bound = kernel.mode_gram(tensor, mode, matrix.dtype.num, 0, True, None, 1, threads)
    assert_near(gram, unfolded @ unfolded.T, dtype)
    assert norm == pytest.approx((exact**2).sum(), rel=1e-13)
    assert (exact**2).max() <= bound <= norm


def test_every_half_precision_number_is_read_exactly(kernel):
    halves = np.arange(2**16, dtype="u2").view("f2")[None]
    with np.errstate(invalid="ignore"):
        assert_array_equal(kernel.mode_product(halves, np.ones((1, 1)), 0, 1), halves.astype(float))


@MANY
@given(SHAPES, DTYPES, st.integers(1, 12), THREADS, SEEDS)
def test_the_gram_matrix_of_a_sketch(kernel, shape, dtype, group, threads, seed):
    rng = np.random.default_rng(seed)
    mode, tensor = int(rng.integers(len(shape))), placed(tb.gaussian(shape, dtype), rng)
    unfolded = _gram.unfolded(PLAIN, tb.double(tensor), mode, 0)
    columns, width = np.arange(unfolded.shape[1]), _gram.SKETCH_COLUMNS
    group, signs = min(group, len(columns)), rng.choice(np.array([-1, 1], "i1"), len(columns))
    places = columns // (group * width) * width + columns % width
    sums = unfolded @ scipy.sparse.csr_array((signs, (columns, places)))
    found, norm, _ = kernel.mode_gram(
        tensor, mode, tensor.dtype.num, 0, True, signs, group, threads
    )
    scale = np.linalg.norm(unfolded, axis=1).max() ** 2
    assert_near(found, sums @ sums.conj().T, dtype, scale)
    assert_near(
        PLAIN._mode_gram(tensor, mode, dtype, 0, _gram.Sketch(signs, group)), found, dtype, scale
    )
    assert norm == pytest.approx(np.linalg.norm(unfolded) ** 2, rel=1e-13)


@MANY
@given(SIDES, st.floats(0, 1), DTYPES, st.integers(0, 3), THREADS, SEEDS)
def test_eigh(kernel, size, share, dtype, items, threads, seed):
    rng, size = np.random.default_rng(seed), min(size, 70)
    root, count = (
        awkward((*[items] * bool(items), size, size), dtype, rng),
        max(1, round(share * size)),
    )
    matrix = (
        root.conj().mT @ root - rng.integers(2) * root[..., :1, :].conj().mT @ root[..., :1, :] * 9
    )
    matrix = strided((matrix + matrix.conj().mT).astype(dtype), rng)
    values, vectors = kernel.eigh(matrix, count, threads)
    expected = np.linalg.eigvalsh(tb.double(matrix))[..., ::-1]
    assert_near(values, expected, dtype)
    assert_near(
        tb.double(matrix) @ vectors,
        vectors * expected[..., None, :count],
        dtype,
        abs(expected).max(),
    )
    assert_orthonormal(vectors)


def test_eigh_on_repeated_and_close_eigenvalues(kernel):
    wilkinson = np.diag(abs(np.arange(-10.0, 11))) + np.eye(21, k=1) + np.eye(21, k=-1)
    for matrix in (
        wilkinson,
        np.ones((30, 30)),
        np.eye(9)[::-1],
        1e-300 * wilkinson,
        1e300 * wilkinson,
    ):
        values, vectors = kernel.eigh(matrix, len(matrix), 1)
        assert_near(vectors * values @ vectors.T, matrix, "f8", values[0])
        assert_orthonormal(vectors)


@MANY
@given(st.integers(1, 24), SIDES, DTYPES, st.integers(0, 3), THREADS, SEEDS)
def test_the_factors_of_qr_and_of_the_polar_decomposition(
    kernel, rank, more, dtype, items, threads, seed
):
    rng = np.random.default_rng(seed)
    matrix = strided(awkward((*[items] * bool(items), rank + more - 1, rank), dtype, rng), rng)
    assert_orthonormal(basis := kernel.orthonormal(matrix, threads))
    assert_near(basis @ np.triu(basis.conj().mT @ matrix), matrix, dtype)
    if (polar := kernel.polar(matrix, threads)) is None:
        assert not matrix.any((-2, -1)).all()
        return
    assert_orthonormal(polar)
    _, values, right = np.linalg.svd(tb.double(matrix), full_matrices=False)
    assert_near(
        polar @ (right.conj().mT * values[..., None, :] @ right), matrix, dtype, values.max()
    )


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_a_very_tall_matrix_is_made_orthonormal_in_blocks(kernel, dtype):
    matrix = tb.gaussian((70_001, 9), dtype) * np.logspace(0, -6, 9, dtype="f4")
    matrix[:30_000], matrix[:, 4] = 0, matrix[:, 1]
    basis = kernel.orthonormal(matrix, 3)
    assert_orthonormal(tb.double(basis).astype(dtype))
    assert_near(basis @ np.triu(tb.double(basis).conj().T @ matrix), matrix, dtype)
    assert_array_equal(kernel.orthonormal(matrix, 1), basis)


def measures_of(C, old, new):
    image = C @ (C.conj().T @ old)
    parts = image - old @ (old.conj().T @ image), image, old.conj().T @ C, new.conj().T @ C
    return np.array([np.linalg.norm(part) ** 2 for part in parts])


@MANY
@given(SIDES, SIDES, st.integers(1, 30), DTYPES, st.integers(1, 6), THREADS, SEEDS)
def test_the_update_on_any_matrix(kernel, size, columns, rank, dtype, steps, threads, seed):
    rng, rank = np.random.default_rng(seed), min(rank, size)
    C = awkward((size, 2 * columns), dtype, rng)
    C = (C / (np.linalg.norm(tb.double(C)) or 1) * rng.choice([1e-9, 1, 1e9])).astype(dtype)
    tensor = placed(C.reshape(size, 2, columns).swapaxes(0, 1), rng)
    old = strided(tb.orthonormal([size], [rank], dtype, seed)[0], rng)
    new, measures = kernel.improve_basis(tensor, 1, old, steps, 0.0, threads)
    assert_orthonormal(new)
    energy = np.linalg.norm(C := tb.double(C)) ** 2 or 1
    units = [energy**2, energy**2, energy, energy]
    assert_near(np.divide(measures, units), measures_of(C, old, new) / units, dtype, 1)
    assert measures[3] >= measures[2] - 50 * np.finfo(dtype).eps * energy
    assert_near(
        np.divide(kernel.residual_norms(old, (C @ (C.conj().T @ old)).astype(dtype), 1), units)[:3],
        np.divide(measures, units)[:3],
        dtype,
        1,
    )


@MANY
@given(
    SIDES,
    SIDES,
    st.integers(1, 12),
    st.sampled_from(["f8", "c16"]),
    st.integers(1, 6),
    st.sampled_from([0, 0.5]),
    SEEDS,
)
def test_the_update_is_that_of_its_plain_twin(
    kernel, size, columns, rank, dtype, steps, excess, seed
):
    rank = min(rank, size, columns)
    C = tb.gaussian((3, size, columns), dtype, seed)
    old = np.stack([tb.orthonormal([size], [rank], dtype, item)[0] for item in range(3)])
    for tensor, mode in [(C, 1), (C @ C.conj().mT, None)][: 1 + (size <= columns)]:
        new, measures = kernel.improve_basis(tensor, mode, old, steps, excess, 2)
        twin, expected = PLAIN.improve_basis(tensor, mode, old, steps, excess)
        assert_allclose(measures, expected, rtol=1e-9, atol=1e-9)
        assert max(map(tb.distance, new, twin)) < 1e-6


@pytest.mark.parametrize("shape", [(90, 400), (400, 90)])
def test_updates_converge_to_the_singular_vectors(kernel, shape):
    C, basis = tb.gaussian(shape, complex), tb.orthonormal(shape[:1], [7], complex)[0]
    for _ in range(60):
        basis = kernel.improve_basis(C, 0, basis, 6, 0.0, 1)[0]
    assert tb.distance(basis, tb.top(C, 7)) < 1e-7


@MANY
@given(
    SIDES,
    SIDES,
    st.integers(1, 9),
    st.floats(0.01, 1),
    DTYPES,
    st.sampled_from(["i4", "i8"]),
    THREADS,
    SEEDS,
)
def test_sparse_product(kernel, height, width, count, density, dtype, index, threads, seed):
    rng = np.random.default_rng(seed)
    is_entry = (rng.random((height, 150)) < density) & (rng.random((height, 1)) < 0.7)
    is_entry[rng.integers(height), 0] = True
    pattern = scipy.sparse.csr_array(is_entry)
    weights = strided(tb.gaussian((pattern.nnz, count), dtype), rng)
    dense = strided(tb.gaussian((150, min(width, 70)), dtype, 1), rng)
    starts, columns = pattern.indptr.astype(index), pattern.indices.astype(index)
    found = kernel.sparse_product(starts, columns, weights, dense, threads)
    for q in range(count):
        matrix = scipy.sparse.csr_array((tb.double(weights[:, q]), columns, starts), is_entry.shape)
        assert_near(found[:, q], matrix @ dense, dtype, 50)


def test_an_index_out_of_range_is_refused(kernel):
    for starts, columns in ([0, 2], [0, 3]), ([0, 2], [-1, 0]), ([0, 3], [0, 1]), ([2, 1], [0, 1]):
        with pytest.raises(ValueError, match="out of range"):
            kernel.sparse_product(
                np.array(starts), np.array(columns), np.ones((2, 1)), np.ones((3, 2)), 1
            )


def test_what_a_kernel_cannot_take_is_left_to_python(kernel):
    tensor, matrix = np.ones((4, 6)), np.ones((2, 4))
    unaligned = np.zeros(8 * 24 + 1, "u1")[1:].view("f8").reshape(4, 6)
    others = tensor[:, ::2], tensor[::-1], tensor[:, :0], tensor[:3], tensor + 0j, tensor.tolist()
    for odd in *others, unaligned, tensor.astype(">f8"), tensor.astype("g"), np.ma.array(tensor):
        assert kernel.mode_product(odd, matrix, 0, 1) is None
    for mode in -1, 1, 2:
        assert kernel.mode_product(tensor, matrix, mode, 1) is None
    assert kernel.mode_product(tensor, matrix[None], 1, 1) is None
    assert kernel.improve_basis(tensor, None, matrix.T, 3, 0.0, 1) is None
    assert kernel.orthonormal(tensor, 1) is None
    assert kernel.eigh(tensor, 1, 1) is None
    assert kernel.eigh(np.full((3, 3), np.nan), 1, 1) is None


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_entries_that_are_not_finite_show_and_end_every_loop(kernel, value):
    matrix, basis = tb.gaussian((40, 50)), np.eye(40, 3)
    matrix[1, 2] = value
    assert not np.isfinite(kernel.mode_gram(matrix, 0, matrix.dtype.num, 0, True, None, 1, 1)[1])
    assert not np.isfinite(kernel.orthonormal(matrix.T, 1)).all()
    assert not np.isfinite(kernel.improve_basis(matrix, 0, basis, 3, 0.5, 1)[1]).all()
    assert kernel.polar(matrix[:, :5], 1) is None
