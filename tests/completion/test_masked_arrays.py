"""A masked entry is left out or refused. The value under the mask is never used."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt import compat, nn
from tuckeralt.sklearn import MultilinearPCA

X = np.einsum("i,j,k", *(np.linspace(1, 2, n) for n in (8, 7, 6)))
SEEN = np.random.default_rng(0).random(X.shape) < 0.9
MASKED = np.ma.masked_array(np.where(SEEN, X, -999), ~SEEN)
FORMS = {"array": MASKED, "list": list(MASKED), "nested": [tuple(part) for part in MASKED]}
REFUSING = {
    "hooi": lambda x: ta.hooi(x, 1),
    "hosvd": lambda x: ta.hosvd(x, 1),
    "batch": lambda x: ta.tucker_batch(x, 1),
    "inverse_transform": lambda x: ta.hosvd(X, X.shape).inverse_transform(x),
    "pca fit": lambda x: MultilinearPCA(1).fit(x),
    "pca transform": lambda x: MultilinearPCA(1).fit(X).transform(x),
    "pca inverse": lambda x: MultilinearPCA((3, 2)).fit(X).inverse_transform(x[0]),
    "projection": lambda x: nn.Projection.fit([(x, None)], (1, 1), modes=(1, 2)),
    "start": lambda x: ta.hooi(X[:7, :7], 6, modes=[0], init=[x[0]]),
    "weights": lambda x: compat.tucker(x, [1, 1, 1], mask=np.full(X.shape, 0.5)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("call", REFUSING)
def test_a_call_that_takes_no_mask_refuses(call, form):
    with pytest.raises(ValueError, match="masked entries"):
        REFUSING[call](FORMS[form])


@pytest.mark.parametrize("form", FORMS)
def test_a_call_that_takes_a_mask_keeps_it(form, tmp_path):
    tensor = FORMS[form]
    assert_allclose(ta.tucker(tensor, 1).to_tensor(), X, rtol=1e-3)
    assert_allclose(ta.non_negative_tucker(tensor, 1).to_tensor(), X, rtol=1e-2)
    core, factors = compat.tucker(tensor, [1, 1, 1], tol=1e-9)
    assert_allclose(np.einsum("abc,ia,jb,kc", core, *factors), X, rtol=1e-2)
    model = ta.hosvd(X, 1)
    assert_allclose(model.transform(tensor), model.core)
    assert ta.diagnostics.check(tensor, model).stationary
    assert ta.diagnostics.singular_values(tensor, 0)[0] == pytest.approx(np.linalg.norm(X), 1e-5)
    back = ta.pack(tensor, tmp_path / "x", max_error=0.01).to_tensor()
    assert_allclose(back, MASKED.filled(np.nan), atol=0.01)


def test_a_mask_that_is_itself_masked_hides_those_entries():
    assert_allclose(ta.tucker(MASKED.data, 1, mask=MASKED < 99).to_tensor(), X, rtol=1e-3)


def test_a_masked_array_that_hides_nothing_is_an_array():
    whole = np.ma.masked_array(X, False)
    assert_allclose(ta.hooi(list(whole), 1).to_tensor(), X)
    assert_allclose(MultilinearPCA(1).fit(whole).mean_, X.mean(0))


def test_a_list_of_values_with_a_masked_one():
    with pytest.warns(UserWarning, match="1 of the values are masked"):
        tensor = ta.SparseTensor([[0, 1], [0, 1]], [np.ma.masked, 2.0])
    assert_array_equal(tensor.to_tensor(), [[0, 0], [0, 2]])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("mask", "words"),
    [(~SEEN, "inverted"), (SEEN | (X < 4), "marks as observed"), (SEEN[1:], "mask has shape")],
)
def test_the_refusal_says_what_is_wrong_with_a_mask(tmp_path, mask, words):
    with pytest.raises(ValueError, match=words):
        ta.pack(MASKED.filled(np.nan), tmp_path / "x", error=0.1, mask=mask)
    with pytest.raises(ValueError, match=words):
        ta.tucker(MASKED.filled(np.nan), 1, mask=mask)


def test_a_masked_variable_in_a_file_must_be_loaded(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        names = [file.createDimension(*pair).name for pair in zip("ijk", X.shape, strict=True)]
        variable = file.createVariable("x", "f8", names, fill_value=-999)
        variable[:] = MASKED
        with pytest.raises(ValueError, match=r"pass variable\[:\]"):
            ta.pack(variable, tmp_path / "x", error=0.1)
        back = ta.pack(variable[:], tmp_path / "x", error=0.1).to_tensor()
    assert_array_equal(np.isnan(back), ~SEEN)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_packing_names_fill_values_that_overflow_the_core(tmp_path, dtype):
    tensor = X.astype(dtype)
    tensor[:4] = np.finfo(dtype).min
    for bound in {"error": 0.01}, {"max_error": float(np.finfo(dtype).max) / 1e3}:
        with pytest.raises(ValueError, match=r"core of its model is too large .* mask="):
            ta.pack(tensor, tmp_path / "x", **bound)
    assert not list(tmp_path.iterdir())


def test_few_observed_entries_cost_no_more_under_error_than_under_max_error(tmp_path):
    rng, (i, j, k) = np.random.default_rng(0), np.ogrid[:30, :28, :26]
    tensor = np.sin(i / 9 + j / 5 + k / 3) + 0.01 * rng.standard_normal((30, 28, 26))
    seen = rng.random(tensor.shape) < 0.02
    assert ta.pack(tensor, tmp_path / "a", max_error=0.03, mask=seen).relative_error < 0.05
    back = ta.pack(tensor, tmp_path / "b", error=0.05, mask=seen).to_tensor()
    assert np.linalg.norm((back - tensor)[seen]) <= 0.05 * np.linalg.norm(tensor[seen])
    assert (tmp_path / "b").stat().st_size <= (tmp_path / "a").stat().st_size


@pytest.mark.parametrize("call", [ta.tucker, ta.non_negative_tucker])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_observed_entries_may_be_of_any_scale(call, scale):
    result = call((scale * X).astype("f4"), 1, mask=SEEN)
    assert_allclose(result.to_tensor(), scale * X, rtol=1e-2)
