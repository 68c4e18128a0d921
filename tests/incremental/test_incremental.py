"""A model that grows, against the data that it has seen."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

from .. import textbook as tb


def puff(count, side=20):
    t, x, y = np.ix_(np.linspace(0, 1, count), *[np.linspace(0, 1, side)] * 2)
    return np.exp(-((x - 0.5 - np.cos(4 * t) / 4) ** 2 + (y - 0.3 - 0.4 * t + x / 9) ** 2) / 0.02)


def grown(tensor, error, length=8, mode=0):
    grower = ta.Incremental(error, mode=mode)
    for block in np.split(tensor, range(length, tensor.shape[mode], length), mode):
        grower.add(block)
    return grower


def holds(tensor, result, error):
    scale = abs(tensor).max() or 1
    misfit = np.linalg.norm((tensor - result.to_tensor()) / scale)
    assert misfit <= result.relative_error * np.linalg.norm(tensor / scale)
    assert result.relative_error <= error


@given(
    st.lists(
        st.tuples(st.integers(0, 20), st.integers(-5, 5), st.integers(0, 3)), min_size=1, max_size=7
    ),
    st.sampled_from([0.6, 0.1, 0.02, 1e-4]),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from([(9,), (7, 11), (5, 1, 6)]),
    st.integers(-2, 1),
)
def test_the_bound_holds_after_every_block(blocks, error, dtype, sides, mode):
    """The blocks change their scene and their scale, and some are empty or zero."""
    grower, seen = ta.Incremental(error, mode=mode), []
    for length, decades, scene in blocks:
        block = tb.decaying((20, *sides), 1.0 * scene, dtype)[:length] * (
            10.0**decades * bool(scene)
        )
        block = block.astype(dtype)
        grower.add(block := np.moveaxis(block, 0, mode))
        seen.append(block)
        if (whole := np.concatenate(seen, mode)).size:
            holds(tb.double(whole), result := grower.result(), error)
            assert result.core.dtype == dtype


@pytest.mark.parametrize("decades", [10, -10, 250, -250])
@pytest.mark.parametrize("error", [0.05, 1e-11])
def test_a_signal_that_grows_or_fades_keeps_the_bound(decades, error):
    tensor = puff(60) * np.logspace(0, decades, 60)[:, None, None]
    holds(tensor, grown(tensor, error, 3).result(), error)


@pytest.mark.parametrize("length", [1, 8])
@pytest.mark.parametrize("error", [1e-2, 1e-4, 1e-8])
def test_it_is_nearly_as_small_as_a_model_of_the_whole(error, length):
    holds(tensor := puff(120, 40), result := grown(tensor, error, length).result(), error)
    assert 1.2 * result.compression_ratio >= ta.tucker(tensor, error=error).compression_ratio
    assert result.relative_error <= 1.3 * tb.true_error(tensor, *result)


def test_so_it_is_on_a_real_image(pines):
    holds(pines, result := grown(pines, 0.05).result(), 0.05)
    assert 1.2 * result.compression_ratio >= ta.tucker(pines, error=0.05).compression_ratio


def test_a_block_is_read_once_and_is_not_kept():
    class Block:
        reads, shape = 0, (8, 20, 20)

        def __array__(self, dtype=None, copy=None):
            self.reads += 1
            return values

    grower, values = ta.Incremental(1e-3), puff(8)
    grower.add(block := Block())
    values[:] = np.nan
    assert block.reads == 1
    holds(puff(8), grower.result(), 1e-3)


def test_where_the_ranks_settle_only_the_growing_factor_grows(tmp_path):
    period, sizes = puff(40, 30), []
    for repeats in 4, 40:
        grown(np.tile(period, (repeats, 1, 1)), 1e-3).save(path := tmp_path / "state.npz")
        sizes.append(path.stat().st_size)
    rank = ta.tucker(period, error=1e-3).rank[0]
    assert sizes[1] - sizes[0] < 4 * 36 * 40 * rank * 8


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("stop", [0, 5, 35])
def test_a_run_that_resumes_gives_the_same_model(tmp_path, stop, dtype):
    tensor, grower = puff(60).astype(dtype), ta.Incremental(0.02, mode=-3)
    for start in range(0, 60, 5):
        if start == stop:
            grower.save(tmp_path / "state")
            grower = ta.Incremental.load(tmp_path / "state")
        grower.add(tensor[start : start + 5])
        grower.result()
    ours, expected = grower.result(), grown(tensor, 0.02, 5).result()
    for part, other in zip(
        [ours.core, *ours.factors], [expected.core, *expected.factors], strict=True
    ):
        assert_array_equal(part, other)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (np.full((2, 20, 20), np.nan), "NaN or infinity"),
        (np.ones((2, 20, 21)), r"expected \(any, 20, 20\)"),
        (np.ones((20, 20)), "For one slice, add an axis"),
        (np.ma.masked_less(puff(2), 0.5), "masked"),
    ],
)
def test_a_refused_block_leaves_the_state_as_it_was(block, words):
    before = (grower := grown(puff(30), 0.01)).result()
    with pytest.raises(ValueError, match=words):
        grower.add(block)
    assert_array_equal(grower.result().core, before.core)


def test_each_kind_of_file_is_refused_by_the_other_reader(tmp_path):
    (grower := grown(puff(30), 0.01)).save(state := tmp_path / "state")
    grower.result().save(result := tmp_path / "result")
    with pytest.raises(ValueError, match=r"Incremental\.load"):
        ta.load(state)
    with pytest.raises(ValueError, match=r"tuckeralt\.load"):
        ta.Incremental.load(result)
    content = bytearray(state.read_bytes())
    content[len(content) // 2] ^= 1
    state.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        ta.Incremental.load(state)
    with pytest.raises(ValueError, match="no block"):
        ta.Incremental(0.1).result()


def test_a_block_that_the_precision_of_the_result_cannot_hold_is_refused():
    grower = ta.Incremental(1e-3)
    grower.add(np.ones((2, 3, 4), np.float32))
    with pytest.raises(ValueError, match="too large for float32; it was not added"):
        grower.add(np.full((2, 3, 4), 1e60))
    assert grower.result().shape == (2, 3, 4)


def test_info_says_what_a_saved_state_is(tmp_path, capsys):
    grower = ta.Incremental(1e-3)
    grower.add(np.ones((2, 3, 4)))
    grower.save(path := str(tmp_path / "state.npz"))
    assert main(["info", path]) == 0
    assert "Incremental(error=0.001, mode=0, 2 slices)" in capsys.readouterr().out
