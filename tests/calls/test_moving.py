"""Results on other back ends, and inside JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import tuckeralt as ta

from .. import textbook as tb

X = tb.low_rank((6, 5, 4), (3, 2, 2), noise=0.05)
RESULT, BATCH = ta.tucker(X, (3, 2, 2)), ta.tucker_batch(np.stack([X, X**2]), (2, 2), modes=(0, 2))


@pytest.mark.parametrize("result", [RESULT, BATCH])
def test_a_result_moves_there_and_back(result):
    moved = result.to("torch", dtype=torch.float32)
    assert {part.dtype for part in [moved.core, *moved.factors]} == {torch.float32}
    assert isinstance(moved.to("jax").factors[1], jax.Array)
    back = moved.to("jax").to("numpy", dtype="float64")
    assert (back.core.dtype, result.core.dtype) == (np.float64, np.float64)
    assert np.all(back.relative_error == result.relative_error)
    assert_allclose(back.to_tensor(), result.to_tensor(), atol=1e-6)


def test_a_lower_precision_adds_its_rounding_to_the_error(tmp_path):
    exact = tb.low_rank((12, 11, 10), (3, 2, 2), noise=1e-13)
    (result := ta.tucker(exact, (3, 2, 2))).save(tmp_path / "x")
    item = ta.tucker_batch(np.stack([exact, 2 * exact]), (3, 2, 2)).to(dtype="float32")[1]
    for single in result.to(dtype="float32"), ta.load(tmp_path / "x", dtype="float32"), item:
        scale = 2 if single is item else 1
        assert single.relative_error == pytest.approx(tb.true_error(scale * exact, *single), 0.01)


def test_a_precision_that_cannot_hold_it_is_refused(tmp_path):
    assert ta.tucker(X * 1j, 2).to(dtype="float32").core.dtype == np.complex64
    with pytest.raises(ValueError, match="out of the range"):
        ta.tucker(X * 1e60, 2).to(dtype="float32")
    packed = ta.pack(X, tmp_path / "x", max_error=0.05)
    assert abs(packed.to("torch").to_tensor().numpy() - X).max() <= 0.05
    with pytest.raises(ValueError, match="could break"):
        packed.to(dtype="float32")


@pytest.mark.parametrize("result", [RESULT, RESULT.to("jax"), RESULT.to("jax", dtype="float32")])
def test_the_products_work_under_jit_grad_and_vmap(result):
    x, close = jnp.asarray(X), {"atol": 1e-5}
    assert_allclose(jax.jit(lambda r: r.to_tensor())(result), RESULT.to_tensor(), **close)
    assert_allclose(jax.jit(result.transform)(x), RESULT.core, **close)
    assert_allclose(jax.jit(lambda r, a: r.transform(a))(result, x), RESULT.core, **close)
    cores = jax.vmap(result.transform)(jnp.stack([x, 2 * x]))
    assert_allclose(jax.vmap(result.inverse_transform)(cores)[1], 2 * RESULT.to_tensor(), **close)
    slope = jax.grad(lambda a: (result.transform(a) ** 2).sum())(x)
    assert_allclose(slope, 2 * RESULT.to_tensor(), **close)
    slopes = jax.grad(lambda r: (r.to_tensor() * x).sum())(result)
    assert_allclose(slopes.core, RESULT.core, **close)


def test_the_leaves_are_the_arrays_and_the_other_fields_survive():
    assert [leaf.shape for leaf in jax.tree.leaves(RESULT)] == [(3, 2, 2), (6, 3), (5, 2), (4, 2)]
    same, other = jax.jit(lambda r: r), ta.tucker(X**2, (3, 2, 2))
    for result in RESULT, other, BATCH, ta.tucker_batch(np.stack([X, X]), (2, 2), modes=(0, 2)):
        assert np.all(same(result).relative_error == result.relative_error)
    assert_allclose(jax.jit(lambda b: b.to_tensor())(BATCH), BATCH.to_tensor(), atol=1e-5)
    with pytest.raises(TypeError, match="cannot run under"):
        jax.jit(lambda r, a: r.transform(a, mask=a > 0))(RESULT, X)


def test_jax_may_be_imported_later():
    program = "import tuckeralt as ta, sys; assert 'jax' not in sys.modules; import jax; "
    program += "print(len(jax.tree.leaves(ta.tucker([[1, 2], [3, 4]], 1))))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "3"


def test_a_device_or_a_dtype_in_the_place_of_the_back_end():
    result = ta.tucker(np.ones((3, 4, 5)), 1)
    for value, name in ("cpu", "device"), (torch.float32, "dtype"), (np.float32, "dtype"):
        with pytest.raises(ValueError, match=f"pass {name}="):
            result.to(value)


def test_the_items_of_a_batch_are_expanded_under_vmap():
    batch = ta.tucker_batch(np.stack([X, 2 * X]), 2)
    assert_allclose(jax.vmap(lambda item: item.to_tensor())(batch), batch.to_tensor(), atol=1e-5)
