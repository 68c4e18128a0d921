"""What commit cc597c6 saved and pickled keeps loading. These tests stay for good."""

import inspect
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta

from .. import textbook as tb
from . import write_fixtures as first
from . import write_fixtures_cc597c6 as made
from .write_fixtures_cc597c6 import FOLDER, listed

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
with zipfile.ZipFile(FOLDER / "pickles.zip") as archive:
    PICKLES = {name: archive.read(name) for name in archive.namelist()}


def unpickled(name):
    """The object, after it has also been pickled again by today's code."""
    return pickle.loads(pickle.dumps(pickle.loads(PICKLES[name])))


def as_json(value):
    return json.loads(json.dumps(value))


def assert_is_recorded(result, expected):
    assert (type(result), type(result.history)) == (ta.TuckerResult, ta.History)
    found, expected = as_json(made.summary(result)), dict(expected)
    tensor = expected.pop("tensor")
    digits = 1e-5 if result.core.dtype == np.float32 else 1e-12
    assert_allclose(found.pop("tensor"), tensor, atol=digits * np.abs(tensor).max())
    assert found == expected


def test_functions_and_classes_unpickle_to_the_public_ones():
    now = made.public_objects()
    for name, value in pickle.loads(PICKLES["names"]).items():
        assert value == now[name], name


def test_every_public_class_has_a_pickled_instance():
    for name, value in pickle.loads(PICKLES["names"]).items():
        if inspect.isclass(value) and value.__module__.startswith("tuckeralt"):
            assert value in type(unpickled(name.rpartition(".")[2])).__mro__, name


def test_pickles_load_before_anything_is_imported():
    code = (
        "import pickle, sys, zipfile\n"
        "archive = zipfile.ZipFile(sys.argv[1])\n"
        "print(len([pickle.loads(archive.read(name)) for name in archive.namelist()]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, FOLDER / "pickles.zip"])
    assert int(output) == len(PICKLES)


@pytest.mark.parametrize(
    "name", ["TuckerResult", "non-negative", "on-torch", "masked", "packed", "packed-complex"]
)
def test_a_pickled_result_loads_whole(name, tmp_path):
    assert_is_recorded(result := unpickled(name), EXPECTED[name])
    result.save(tmp_path / "again.npz")
    assert_is_recorded(ta.load(tmp_path / "again.npz"), EXPECTED[name])


@pytest.mark.parametrize(
    ("file", "tensor"),
    [
        ("non-negative.npz", made.positive),
        ("packed.tucker", made.samples),
        ("packed-complex.tucker", first.tensor),
    ],
)
def test_a_saved_file_loads_whole(file, tensor):
    assert_is_recorded(result := ta.load(FOLDER / file), EXPECTED[file.partition(".")[0]])
    assert result.relative_error == pytest.approx(tb.true_error(tensor(), *result), 1e-4)


def test_a_pickled_batch_loads_whole():
    batch = unpickled("BatchResult")
    for item, expected in zip(batch, EXPECTED["BatchResult"], strict=True):
        assert_is_recorded(item, expected)
    assert batch.sweeps.tolist() == [item["sweeps"] for item in EXPECTED["BatchResult"]]


@pytest.mark.parametrize(
    ("name", "library"), [("SparseTensor", np.ndarray), ("sparse-on-torch", torch.Tensor)]
)
def test_a_sparse_tensor_keeps_its_entries_and_its_library(name, library):
    tensor, dense = unpickled(name), np.zeros((5, 3, 2))
    dense[tuple(made.COORDS)] = made.VALUES
    assert_array_equal(tensor.to_tensor(), dense)
    approximation = ta.hosvd(tensor, (3, 3, 2)).to_tensor()
    assert isinstance(approximation, library)
    assert_allclose(approximation, dense, atol=1e-5)


@pytest.mark.parametrize("name", ["History", "Update", "Check", "LayerReport"])
def test_a_record_keeps_its_fields(name):
    record = unpickled(name)
    assert as_json({field: getattr(record, field) for field in EXPECTED[name]}) == EXPECTED[name]
    assert str(record)


def test_a_recorder_keeps_its_updates_and_goes_on_recording():
    recorder = unpickled("Recorder")
    for update, expected in zip(recorder.updates, EXPECTED["Recorder"], strict=True):
        assert {field: getattr(update, field) for field in expected} == expected
    ta.hooi(first.tensor(), 2, tol=0, max_sweeps=1, callback=recorder)
    assert len(recorder.updates) == len(EXPECTED["Recorder"]) + 3


@pytest.mark.parametrize("name", ["Tucker", "Tucker_NN", "Tucker_NN_HALS"])
def test_a_tensorly_estimator_keeps_its_fit_and_fits_again(name):
    estimator = unpickled(name)
    assert_allclose(listed(estimator.decomposition_.to_tensor()), EXPECTED[name])
    assert_allclose(
        listed(estimator.fit_transform(made.positive()).to_tensor()), EXPECTED[name], atol=0.02
    )


def test_a_fitted_multilinear_pca_transforms_as_it_did():
    pca, rows = unpickled("MultilinearPCA"), made.samples().reshape(12, 20)
    assert_allclose(listed(features := pca.transform(rows)), EXPECTED["MultilinearPCA"], atol=1e-12)
    assert_allclose(pca.explained_variance_ratio_, EXPECTED["explained_variance_ratio_"])
    assert_allclose(pca.transform(pca.inverse_transform(features)), features, atol=1e-12)
    assert (pca.get_params()["rank"], len(pca.get_feature_names_out())) == ((3, 2), 6)


@pytest.mark.parametrize(("name", "library"), [("Backend", "numpy"), ("torch-backend", "torch")])
def test_a_pickled_back_end_computes(name, library):
    result = ta.hosvd(first.tensor(), 2, backend=unpickled(name))
    assert type(result.core).__module__ == library
    assert result.relative_error == pytest.approx(ta.hosvd(first.tensor(), 2).relative_error)


def test_a_network_with_a_compressed_linear_loads():
    whole = torch.load(FOLDER / "network.pt", weights_only=False)
    assert str(whole.tucker_report) == str(unpickled("Report")) == EXPECTED["Report"]
    restored = ta.nn.restore(made.network(), torch.load(FOLDER / "network-state.pt"))
    for model in whole, restored:
        assert_allclose(listed(model(first.images())), EXPECTED["network"], atol=1e-5)
        assert (model[2].in_features, model[2].weight.shape) == (32, (10, 32))


def test_a_fitted_projection_loads():
    x = torch.tensor(made.samples())
    fresh = ta.nn.Projection(ta.hosvd(x, (3, 2), modes=(1, 2)))
    fresh.load_state_dict(torch.load(FOLDER / "projection-state.pt"))
    whole = torch.load(FOLDER / "projection.pt", weights_only=False)
    for project in fresh, whole, unpickled("Projection"):
        assert list(project.state_dict()) == ["factor_0", "factor_1", "mean"]
        assert_allclose(listed(project(x)), EXPECTED["Projection"], atol=1e-12)
        assert_allclose(project.inverse(0 * project(x))[0], x.mean(0))
