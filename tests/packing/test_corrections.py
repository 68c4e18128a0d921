"""Packed files with a bound on each entry, or with missing entries."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main
from tuckeralt._packing import corrections, file_format, inpainting, quantised

from .. import textbook as tb
from .test_packed import CORRECTED, SEEN, SPIKED

pytestmark = pytest.mark.filterwarnings("ignore:the packed file")
INDEX = st.integers(-12, 11) | st.slices(12)


def packed_size(tmp_path, tensor, **options):
    ta.pack(tensor, tmp_path / "x", **options)
    return (tmp_path / "x").stat().st_size


@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=4),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from(["noise", "smooth", "spikes", "zero", "offset"]),
    st.sampled_from([1, 1e-30, 1e30]),
    st.sampled_from([(None, 9), (None, 0.1), (None, 1e-7), (None, 1e-9), (1e-3, 0.1), (0.3, 1e-3)])
    | st.sampled_from([(0.5, None), (1e-5, None)]),
    st.sampled_from([9, 1, -1]),
)
def test_the_bounds_hold(tmp_path, shape, dtype, kind, scale, bounds, threshold):
    noise, (error, share) = tb.gaussian(shape, dtype), bounds
    tensors = {"noise": noise, "smooth": 1 / (1 + np.indices(shape).sum(0)), "zero": 0 * noise}
    tensors |= {"spikes": noise * (abs(noise) > 1.8), "offset": 300 + noise}
    seen = np.random.default_rng(1).standard_normal(shape) < threshold
    seen.flat[0] = True
    tensor = np.where(seen, scale * tensors[kind], np.inf).astype(dtype)
    before, max_error = tensor.copy(), share and share * scale
    ta.pack(tensor, tmp_path / "x", error=error, max_error=max_error, mask=seen)
    result = ta.load(tmp_path / "x")
    back = result.to_tensor()
    assert back.dtype == dtype
    assert_array_equal(np.isnan(back), ~seen)
    assert_array_equal(tensor, before)
    true = tb.true_error(tensor[seen], back[seen], [])
    assert true <= (error or np.inf)
    assert result.relative_error == pytest.approx(true, rel=0.05, abs=1e-7)
    assert abs(back[seen].astype(complex) - tensor[seen]).max() <= (max_error or np.inf)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_entries_whose_squares_leave_the_range(tmp_path, scale):
    back = ta.pack(scale * SPIKED, tmp_path / "x", max_error=scale * 1e-3, mask=SEEN).to_tensor()
    assert 5e-4 < abs(back / scale - SPIKED)[SEEN].max() <= 1e-3


@given(st.tuples(INDEX, INDEX, INDEX))
def test_a_region_and_listed_entries_are_those_of_the_whole(region):
    result = ta.load(CORRECTED)
    whole, coords = result.to_tensor(), np.indices(result.shape)[:, *region].reshape(3, -1)
    assert_allclose(result.to_tensor(region), whole[region], atol=1e-15, strict=True)
    assert_allclose(result.at(coords), whole[tuple(coords)], atol=1e-15)


def test_the_corrections_travel_with_the_result_or_are_not_dropped_silently(tmp_path):
    result = ta.load(CORRECTED)
    whole, model = result.to_tensor(), result.inverse_transform(result.core)
    assert np.isfinite(model).all()
    assert abs(model - SPIKED)[SEEN].max() > 0.002
    assert_array_equal(pickle.loads(pickle.dumps(result)).to_tensor(), whole)
    assert_array_equal(ta.load(CORRECTED, backend="torch").to_tensor().numpy(), whole)
    with pytest.raises(ValueError, match="would lose its corrections"):
        result.save(tmp_path / "x.npz")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="could break it"):
        ta.load(CORRECTED, dtype="float32")


def test_load_converts_the_precision(tmp_path):
    (result := ta.hosvd(SPIKED, 3)).save(tmp_path / "x")
    single = ta.load(tmp_path / "x", dtype="float32")
    assert {array.dtype for array in [single.core, *single.factors]} == {np.dtype("c8")}
    assert_allclose(single.to_tensor(), result.to_tensor(), atol=1e-6)
    tensor = SPIKED.real.astype("f4")
    ta.pack(tensor, tmp_path / "y", max_error=1e-7)
    back = ta.load(tmp_path / "y", dtype=float).to_tensor()
    assert (back.dtype, abs(back - tensor).max() <= 1e-7) == (float, True)


def test_the_margin_covers_another_way_to_evaluate_the_model(tmp_path):
    """Gram-Schmidt and products in extended precision stand in for another platform."""
    tensor = 1e3 + tb.low_rank((60, 30, 20), (9, 8, 7), noise=0.1)
    result = ta.pack(tensor, tmp_path / "x", max_error=1e-8)
    model = file_format.decoded((tmp_path / "x").read_bytes(), "x").model
    other = result.core.astype(np.longdouble)
    for mode, integers in model.factors.items():
        rows = integers[..., 0].astype(np.longdouble)
        for j, row in enumerate(rows):
            for _ in range(2):
                row -= (rows[:j] @ row) @ rows[:j]
            row /= np.sqrt(row @ row)
        other = np.moveaxis(np.tensordot(other, rows, (mode, 0)), -1, mode)
    difference = abs(other - result.inverse_transform(result.core)).max()
    assert difference < corrections.rounding_margin(tensor.shape, tensor.max()) / 4
    assert abs(result.to_tensor() - tensor).max() + difference <= 1e-8


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_streamed_tensor_of_integers(tmp_path, order):
    tensor = tb.low_rank((90, 80, 70), (4, 3, 2), noise=0.1)
    np.save(tmp_path / "in.npy", (tensor := (tensor / tensor.std() * 50).astype("i2", order)))
    stored = np.load(tmp_path / "in.npy", mmap_mode="r")
    back = ta.pack(stored, tmp_path / "x", max_error=8, memory="6MB").to_tensor()
    assert 7.9 < abs(back - tensor).max() <= 8


def test_a_file_that_needs_neither_is_version_1(tmp_path):
    ta.pack(SPIKED, tmp_path / "plain", error=0.01)
    ta.pack(np.ma.masked_invalid(SPIKED), tmp_path / "x", error=0.01, mask=np.ones(SEEN.shape))
    assert (tmp_path / "x").read_bytes() == (tmp_path / "plain").read_bytes()
    assert (tmp_path / "x").read_bytes()[8:10] == b"\1\0"


def test_a_masked_array_and_a_mask_both_hide(tmp_path):
    hidden = tb.gaussian(SEEN.shape) > 1
    tensor = np.ma.masked_array(np.where(hidden, -999, SPIKED.real), hidden)
    back = ta.pack(tensor, tmp_path / "x", max_error=1e-3, mask=SEEN).to_tensor()
    assert_array_equal(np.isnan(back), hidden | ~SEEN)
    assert np.nanmax(abs(back - SPIKED.real)) <= 1e-3


def test_holes_do_not_raise_the_rank(tmp_path, rng):
    tensor, seen = tb.low_rank((40, 30, 20), (5, 4, 3)), rng.random((40, 30, 20)) < 0.6
    assert ta.pack(tensor, tmp_path / "x", error=0.01, mask=seen).rank == (5, 4, 3)
    mask_bytes = -(0.6 * np.log2(0.6) + 0.4 * np.log2(0.4)) * seen.size / 8
    assert (tmp_path / "x").stat().st_size < 1.1 * (
        mask_bytes + packed_size(tmp_path, tensor, error=0.01)
    )


@pytest.mark.parametrize(("error", "dtype"), [(0.01, "f4"), (1e-4, "f8")])
def test_holes_are_filled_in_the_precision_that_the_bound_needs(
    tmp_path, monkeypatch, error, dtype
):
    dtypes, hosvd = set(), inpainting.truncated_hosvd
    monkeypatch.setattr(
        inpainting, "truncated_hosvd", lambda x, share: dtypes.add(x.dtype) or hosvd(x, share)
    )
    back = ta.pack(SPIKED.real, tmp_path / "x", error=error, mask=SEEN).to_tensor()
    assert tb.true_error(SPIKED.real[SEEN], back[SEEN], []) <= error
    assert dtypes == {np.dtype(dtype)}


def test_a_bound_a_few_times_the_noise_keeps_the_model(tmp_path):
    """The noise that the first truncation drops is a large part of what the model may lose."""
    tensor, _ = ta.datasets.random_tucker((60, 50, 40), (5, 4, 3), noise=1e-4)
    tensor[:, :20, :10] = np.nan
    result = ta.pack(tensor, tmp_path / "x", max_error=1e-3, mask=~np.isnan(tensor))
    assert np.nanmax(abs(result.to_tensor() - tensor)) <= 1e-3
    assert (tmp_path / "x").stat().st_size < 5000


def test_corrections_alone_meet_the_bound_if_no_model_is_found(tmp_path, monkeypatch):
    within = quantised.Quantiser.within
    monkeypatch.setattr(
        quantised.Quantiser,
        "within",
        lambda self, share: within(self, share) if share > 1 else None,
    )
    assert abs(ta.pack(SPIKED, tmp_path / "x", max_error=1e-3).to_tensor() - SPIKED).max() <= 1e-3


def test_the_model_suits_the_data(tmp_path, rng):
    """A fine model for a low rank, and none for scattered spikes or noise."""
    low, noise = tb.low_rank((40, 30, 20), (5, 4, 3)), rng.standard_normal((40, 30, 20))
    spikes, bound = noise * (rng.random(noise.shape) < 0.02), 0.01 * abs(low).max()
    finer = packed_size(tmp_path, low, error=0.05 * bound / low.std())
    assert packed_size(tmp_path, low, max_error=bound) < 1.15 * finer
    assert packed_size(tmp_path, spikes, max_error=0.05) < 2.5 * np.count_nonzero(spikes)
    entropy = np.log2(np.sqrt(2 * np.pi * np.e) / 0.1) * noise.size / 8  # at a step of 0.1
    assert packed_size(tmp_path, noise, max_error=0.05) < 1.05 * entropy


@pytest.mark.parametrize(
    ("tensor", "options", "words"),
    [
        (SPIKED, {}, "error, max_error or both"),
        (SPIKED, {"max_error": 0}, "above 0"),
        (SPIKED, {"max_error": -1}, "not negative"),
        (SPIKED, {"max_error": np.nan}, "finite"),
        (SPIKED, {"max_error": "1"}, "must be a number"),
        (SPIKED, {"max_error": 1e-16}, "the limit is"),
        (SPIKED, {"error": 0.1, "mask": SEEN[1:]}, "mask has shape"),
        (SPIKED, {"error": 0.1, "mask": 0.5 * SEEN}, "only true and false"),
        (SPIKED, {"error": 0.1, "mask": SEEN & False}, "no entry is observed"),
        (SPIKED, {"error": 0.1, "mask": SEEN, "memory": "1GB"}, "whole tensor"),
        (SPIKED * np.nan, {"max_error": 1}, r"call pack\(\) with mask"),
        (np.where(SEEN, np.inf, 0), {"max_error": 1, "mask": SEEN}, "infinity"),
    ],
)
def test_bad_input_is_named_and_the_old_file_stays(tmp_path, tensor, options, words):
    (tmp_path / "x").write_bytes(b"old")
    with pytest.raises((ValueError, TypeError), match=words):
        ta.pack(tensor, tmp_path / "x", **options)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_file_that_breaks_the_bound_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(corrections, "tolerance", lambda bound, *_: 2 * bound)
    with pytest.raises(ValueError, match=r"cannot meet max_error=0\.001"):
        ta.pack(SPIKED, tmp_path / "x", max_error=1e-3)
    assert not list(tmp_path.iterdir())


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tuckeralt._cli.commands.SLAB_ENTRIES", 100)
    np.save("x.npy", tensor := np.where(SEEN, SPIKED.real, np.nan).astype("f4"))

    def run(line, code=0):
        assert main(line.split()) == code
        return "".join(capsys.readouterr())

    assert "add --missing" in run("compress x.npy -o p --pack --max-error 0.002", 3)
    assert "needs --pack" in run("compress x.npy -o p --max-error 0.002", 2)
    assert "drop --rank" in run("compress x.npy -o p --pack --max-error 1 --rank 2", 2)
    assert "back as  NaN" in run("compress x.npy -o p --pack --max-error .002 --error .1 --missing")
    assert "back as  the model's estimates" in run("compress x.npy -o r --rank 1 --missing")
    facts = json.loads(run("info p --json"))
    assert (facts["max_error"], facts["error_bound"]) == (0.002, 0.1)
    assert (facts["missing_entries"], facts["bytes_out"]) == (336, Path("p").stat().st_size)
    run("expand p -o y.npy")
    assert_allclose(np.load("y.npy"), tensor, rtol=0, atol=0.002, strict=True)


def test_the_plot_shows_the_corrected_values():
    result = ta.load(CORRECTED)
    images = [panel.images[0] for panel in ta.plot.summary(result, SPIKED).axes if panel.images]
    assert_allclose(images[1].get_array().filled(np.nan), abs(result.to_tensor(np.s_[:, :, 6])))


def test_sizes_on_published_data(tmp_path, data):
    """SZ3 takes 143,083 bytes and SPERR 435,843; the saved results take 20,523 and 28,415."""
    field = ta.read_tensor(data / "wmag91.float", shape=(91, 91, 91), dtype="<f4")
    for share, theirs in (0.01, 143_083), (0.001, 435_843):
        assert packed_size(tmp_path, field, max_error=share * float(np.ptp(field))) <= theirs
    for name, error, saved in ("ostia_monthly", 0.001, 20_523), ("orca2_votemper", 0.01, 28_415):
        sea = np.ma.masked_invalid(ta.read_tensor(data / f"{name}.nc"))
        assert packed_size(tmp_path, sea, error=error) <= saved / 4


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_error_is_measured_where_squares_leave_the_range_of_float32(tmp_path, scale):
    tensor = (scale * tb.gaussian((6, 5, 4), "f8")).astype("f4")
    result = ta.pack(tensor, tmp_path / "x", error=0.5)
    misfit = np.linalg.norm(result.to_tensor().astype("f8") - tensor)
    assert result.relative_error == pytest.approx(misfit / np.linalg.norm(tensor.astype("f8")))
