"""The table of ranks, against published fits."""

import numpy as np
import pytest
import scipy.io

import tuckeralt as ta
from tuckeralt import analysis

from .. import textbook as tb


def suggested(table):
    return table["rank"][table["suggested"]].tolist()


def test_the_published_fits_of_thick_juice(data):
    """Andersson et al. (1997), from the N-way toolbox."""
    contents = scipy.io.loadmat(data / "thick_juice.mat")
    published = {tuple(map(int, rank)): fit for *rank, fit in contents["list"]}
    table = analysis.rank_table(contents["X"], 4).set_index("rank")
    assert (100 * table["explained"]).to_dict() == pytest.approx(published, abs=1e-4)


def test_three_amino_acids_are_three_components(data):
    table = analysis.rank_table(ta.read_tensor(data / "aminoacids.mat"), 5)
    assert suggested(table) == [(3, 3, 3)]


def test_a_large_tensor_is_compressed_first():
    tensor = tb.low_rank((90, 80, 70), (3, 2, 2), noise=1e-3)
    table = analysis.rank_table(tensor, (4, 3, 2))
    assert suggested(table) == [(3, 2, 2)]
    for rank, explained, _ in table.values[::4]:
        assert explained == pytest.approx(
            1 - ta.hooi(tensor, rank, tol=1e-6).relative_error ** 2, 1e-3
        )


def test_missing_entries_and_a_dimension_that_stays_whole(coast):
    table = analysis.rank_table(coast, {"station": 4, "lat": 4}, center="time")
    assert len(table) == 16
    assert suggested(table) == [(3, 3)]
    model = analysis.fit(coast, {"lat": 2, "station": 3}, center="time")
    explained = dict(table.values[:, :2])
    assert explained[2, 3] == pytest.approx(1 - model.relative_error**2, abs=5e-3)  # two means


def test_a_wrong_limit_is_named():
    with pytest.raises(ValueError, match="max_rank must be a positive integer"):
        analysis.rank_table(np.ones((3, 4, 5)), 0)
