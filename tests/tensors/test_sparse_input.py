"""Masked values in a SparseTensor, and sparse arrays in TensorLy's calls."""

import numpy as np
import pytest
import scipy.sparse
import sparse
import tensorly.decomposition
import torch
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt import compat

from .. import textbook as tb

X = tb.gaussian((9, 8, 7)) * (tb.gaussian((9, 8, 7)) > 0.5)


@pytest.mark.parametrize("fill", [-999, np.nan])
def test_a_masked_value_is_left_out(fill):
    values = np.ma.masked_array([1.0, 2.0, fill, fill], [0, 0, 1, 1])
    with pytest.warns(UserWarning, match="2 of the values are masked.*complete"):
        tensor = ta.SparseTensor([[0, 1, 1, 2], [0, 1, 1, 0]], values)
    assert (tensor.nnz, tensor.to_tensor().tolist()) == (2, [[1, 0], [0, 2], [0, 0]])
    assert np.array_equal(values.data[2:], [fill] * 2, equal_nan=True)


def test_a_masked_index_is_refused():
    coords = np.ma.masked_equal([[0, 999], [0, 1]], 999)
    for given in coords, list(coords):
        with pytest.raises(ValueError, match="masked indices"):
            ta.SparseTensor(given, [1.0, 2.0])


@pytest.mark.parametrize(
    "make",
    [
        lambda x: ta.SparseTensor(np.nonzero(x), x[x != 0], x.shape),
        sparse.COO.from_numpy,
        scipy.sparse.coo_array,
        lambda x: torch.tensor(x).to_sparse(),
    ],
    ids=["ours", "pydata", "scipy", "torch"],
)
@pytest.mark.parametrize(
    "options",
    [{"rank": [3, 2, 4]}, {"rank": 0.3}, {"rank": [3, 3, 3], "init": "random", "random_state": 0}],
    ids=str,
)
def test_compat_on_a_sparse_array_gives_tensorlys_model(make, options):
    expected = tensorly.decomposition.tucker(X, **options).to_tensor()
    core, factors = compat.Tucker(**options).fit_transform(make(X))
    assert_allclose(tb.expand(np.asarray(core), [*map(np.asarray, factors)]), expected, atol=1e-8)


def test_compat_options_on_a_sparse_array():
    tensor, start = scipy.sparse.coo_array(X), ta.hosvd(tb.gaussian(X.shape), 3).factors
    for call in (
        lambda x: compat.partial_tucker(x, [3, 2], modes=[2, 0])[0],
        lambda x: compat.tucker(x, 3, init=start, fixed_factors=[1]),
        lambda x: compat.tucker(x, 3, init=[2 * factor for factor in start], n_iter_max=0),
    ):
        assert_allclose(call(tensor)[0], call(X)[0], atol=1e-7)
    with pytest.raises(ValueError, match="sparse tensor takes no mask"):
        compat.tucker(tensor, 3, mask=np.full(X.shape, 0.5))
