"""Packed integers keep their range."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

COUNTS = np.random.default_rng(0).poisson(
    np.einsum("i,j,k", *[np.linspace(0, 1, 20) ** 4] * 3) * 90
)


def version(path):
    return int.from_bytes(path.read_bytes()[8:10], "little")


@pytest.mark.parametrize(
    "bounds", [{"error": 0.1}, {"max_error": 3}, {"error": 0.2, "memory": "9MB"}]
)
def test_counts_come_back_within_their_range(tmp_path, bounds):
    floats = ta.pack(COUNTS.astype(float), tmp_path / "floats", **bounds).to_tensor()
    assert floats.min() < 0
    packed = ta.pack(COUNTS.astype("u2"), path := tmp_path / "x", **bounds)
    assert (version(tmp_path / "floats") < 3, version(path)) == (True, 3)
    assert main(["expand", str(path), "-o", str(tmp_path / "x.npy")]) == 0
    for values in packed.to_tensor(), ta.load(path).to_tensor(), np.load(tmp_path / "x.npy"):
        assert 0 <= values.min() <= values.max() <= COUNTS.max()
        error = np.linalg.norm(values - COUNTS) / np.linalg.norm(COUNTS)
        assert packed.relative_error == pytest.approx(error)
        assert error <= np.linalg.norm(floats - COUNTS) / np.linalg.norm(COUNTS)
    assert packed.at(np.nonzero(floats < 0)).min() == 0


def test_the_range_survives_saving(tmp_path):
    packed = ta.pack(COUNTS, tmp_path / "x", error=0.3)
    packed.save(tmp_path / "x.npz")
    assert_array_equal(ta.load(tmp_path / "x.npz").to_tensor(), packed.to_tensor())


def test_values_that_stay_within_the_range_need_no_new_version(tmp_path):
    ta.pack(100 + np.random.default_rng(0).integers(0, 9, (20,) * 3), tmp_path / "x", error=0.2)
    assert version(tmp_path / "x") == 1
