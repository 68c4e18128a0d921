"""What the releases from cc597c6 on saved and pickled keeps loading. These tests stay for good."""

import inspect
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta

from .. import textbook as tb
from . import write_fixtures as first
from . import write_fixtures_89c33ff as fourth
from . import write_fixtures_20136e7 as third
from . import write_fixtures_cc597c6 as made
from .write_fixtures_cc597c6 import listed


class Release:
    """The files that one commit wrote."""

    def __init__(self, folder):
        self.folder, self.expected = folder, json.loads((folder / "expected.json").read_text())
        with zipfile.ZipFile(folder / "pickles.zip") as archive:
            self.pickles = {name: archive.read(name) for name in archive.namelist()}

    def unpickled(self, name):
        """The object, after it has also been pickled again by today's code."""
        return pickle.loads(pickle.dumps(pickle.loads(self.pickles[name])))


SECOND, THIRD, FOURTH = Release(made.FOLDER), Release(third.FOLDER), Release(fourth.FOLDER)


@pytest.fixture(params=[SECOND, THIRD, FOURTH], ids=["cc597c6", "20136e7", "89c33ff"])
def release(request):
    return request.param


@pytest.fixture(params=[THIRD, FOURTH], ids=["20136e7", "89c33ff"])
def later(request):
    return request.param


def as_json(value):
    return json.loads(json.dumps(value))


def assert_is_recorded(result, expected):
    assert (type(result), type(result.history)) == (ta.TuckerResult, ta.History)
    found, expected = as_json(made.summary(result)), dict(expected)
    tensor = expected.pop("tensor")
    digits = 1e-5 if result.core.dtype == np.float32 else 1e-12
    assert_allclose(found.pop("tensor"), tensor, atol=digits * np.nanmax(np.abs(tensor)))
    assert found == expected


def test_functions_and_classes_unpickle_to_the_public_ones(release):
    now = made.public_objects()
    for name, value in pickle.loads(release.pickles["names"]).items():
        assert value == now[name], name


def test_every_public_class_has_a_pickled_instance(release):
    for name, value in pickle.loads(release.pickles["names"]).items():
        if inspect.isclass(value) and value.__module__.startswith("tuckeralt"):
            assert value in type(release.unpickled(name.rpartition(".")[2])).__mro__, name


def test_pickles_load_before_anything_is_imported(release):
    code = (
        "import pickle, sys, zipfile\n"
        "archive = zipfile.ZipFile(sys.argv[1])\n"
        "print(len([pickle.loads(archive.read(name)) for name in archive.namelist()]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, release.folder / "pickles.zip"])
    assert int(output) == len(release.pickles)


@pytest.mark.parametrize(
    "name", ["TuckerResult", "non-negative", "on-torch", "masked", "packed", "packed-complex"]
)
def test_a_pickled_result_loads_whole(name, tmp_path):
    assert_is_recorded(result := SECOND.unpickled(name), SECOND.expected[name])
    result.save(tmp_path / "again.npz")
    assert_is_recorded(ta.load(tmp_path / "again.npz"), SECOND.expected[name])


@pytest.mark.parametrize(
    ("file", "tensor"),
    [
        ("non-negative.npz", made.positive),
        ("packed.tucker", made.samples),
        ("packed-complex.tucker", first.tensor),
    ],
)
def test_a_saved_file_loads_whole(file, tensor):
    assert_is_recorded(
        result := ta.load(SECOND.folder / file), SECOND.expected[file.partition(".")[0]]
    )
    assert result.relative_error == pytest.approx(tb.true_error(tensor(), *result), 1e-4)


def test_a_pickled_batch_loads_whole(release):
    batch = release.unpickled("BatchResult")
    for item, expected in zip(batch, release.expected["BatchResult"], strict=True):
        assert_is_recorded(item, expected)
    assert batch.sweeps.tolist() == [item["sweeps"] for item in release.expected["BatchResult"]]


@pytest.mark.parametrize(
    ("name", "library"), [("SparseTensor", np.ndarray), ("sparse-on-torch", torch.Tensor)]
)
def test_a_sparse_tensor_keeps_its_entries_and_its_library(release, name, library):
    tensor, dense = release.unpickled(name), np.zeros((5, 3, 2))
    dense[tuple(made.COORDS)] = made.VALUES
    assert_array_equal(tensor.to_tensor(), dense)
    approximation = ta.hosvd(tensor, (3, 3, 2)).to_tensor()
    assert isinstance(approximation, library)
    assert_allclose(approximation, dense, atol=1e-5)


@pytest.mark.parametrize("name", ["History", "Update", "Check", "LayerReport"])
def test_a_record_keeps_its_fields(release, name):
    record = release.unpickled(name)
    assert (
        as_json({field: getattr(record, field) for field in release.expected[name]})
        == release.expected[name]
    )
    assert str(record)


def test_a_recorder_keeps_its_updates_and_goes_on_recording(release):
    recorder = release.unpickled("Recorder")
    for update, expected in zip(recorder.updates, release.expected["Recorder"], strict=True):
        assert {field: getattr(update, field) for field in expected} == expected
    ta.hooi(first.tensor(), 2, tol=0, max_sweeps=1, callback=recorder)
    assert len(recorder.updates) == len(release.expected["Recorder"]) + 3


@pytest.mark.parametrize("name", ["Tucker", "Tucker_NN", "Tucker_NN_HALS"])
def test_a_tensorly_estimator_keeps_its_fit_and_fits_again(release, name):
    estimator = release.unpickled(name)
    assert_allclose(listed(estimator.decomposition_.to_tensor()), release.expected[name])
    assert_allclose(
        listed(estimator.fit_transform(made.positive()).to_tensor()),
        release.expected[name],
        atol=0.02,
    )


def test_a_fitted_multilinear_pca_transforms_as_it_did(release):
    pca, rows = release.unpickled("MultilinearPCA"), made.samples().reshape(12, 20)
    assert_allclose(
        listed(features := pca.transform(rows)), release.expected["MultilinearPCA"], atol=1e-12
    )
    assert_allclose(pca.explained_variance_ratio_, release.expected["explained_variance_ratio_"])
    assert_allclose(pca.transform(pca.inverse_transform(features)), features, atol=1e-12)
    assert (pca.get_params()["rank"], len(pca.get_feature_names_out())) == ((3, 2), 6)


@pytest.mark.parametrize(("name", "library"), [("Backend", "numpy"), ("torch-backend", "torch")])
def test_a_pickled_back_end_computes(release, name, library):
    result = ta.hosvd(first.tensor(), 2, backend=release.unpickled(name))
    assert type(result.core).__module__ == library
    assert result.relative_error == pytest.approx(ta.hosvd(first.tensor(), 2).relative_error)


def test_a_network_with_a_compressed_linear_loads(release):
    whole = torch.load(release.folder / "network.pt", weights_only=False)
    assert (
        str(whole.tucker_report) == str(release.unpickled("Report")) == release.expected["Report"]
    )
    restored = ta.nn.restore(made.network(), torch.load(release.folder / "network-state.pt"))
    for model in whole, restored:
        assert_allclose(listed(model(first.images())), release.expected["network"], atol=1e-5)
        assert (model[2].in_features, model[2].weight.shape) == (32, (10, 32))


def test_a_fitted_projection_loads():
    x = torch.tensor(made.samples())
    fresh = ta.nn.Projection(ta.hosvd(x, (3, 2), modes=(1, 2)))
    fresh.load_state_dict(torch.load(SECOND.folder / "projection-state.pt"))
    whole = torch.load(SECOND.folder / "projection.pt", weights_only=False)
    for project in fresh, whole, SECOND.unpickled("Projection"):
        assert list(project.state_dict()) == ["factor_0", "factor_1", "mean"]
        assert_allclose(listed(project(x)), SECOND.expected["Projection"], atol=1e-12)
        assert_allclose(project.inverse(0 * project(x))[0], x.mean(0))


@pytest.mark.parametrize("name", ["TuckerResult", "non-negative", "bounded", "missing"])
def test_a_result_of_a_later_release_unpickles_whole(later, name):
    assert_is_recorded(later.unpickled(name), later.expected[name])


def test_a_file_packed_with_max_error_keeps_its_bound(later):
    assert_is_recorded(
        result := ta.load(later.folder / "bounded.tucker"), later.expected["bounded"]
    )
    assert abs(result.to_tensor() - third.spiked()).max() <= third.MAX_ERROR
    assert abs(result.inverse_transform(result.core) - third.spiked()).max() > third.MAX_ERROR


def test_a_file_packed_with_missing_entries_keeps_its_mask(later):
    assert_is_recorded(
        result := ta.load(later.folder / "missing.tucker"), later.expected["missing"]
    )
    values, seen = made.samples(), third.observed()
    assert_array_equal(np.isnan(back := result.to_tensor()), ~seen)
    assert np.linalg.norm((back - values)[seen]) <= 0.01 * np.linalg.norm(values[seen])


def test_a_projection_of_a_later_release_unpickles(later):
    features = later.unpickled("Projection")(torch.tensor(made.samples()))
    assert_allclose(listed(features), later.expected["Projection"], atol=1e-12)


def test_files_of_version_3_keep_their_limits():
    packed, saved = FOURTH.folder / "clipped.tucker", FOURTH.folder / "clipped.npz"
    with np.load(saved) as fields:
        assert fields["tuckeralt_version"] == packed.read_bytes()[8] == 3
    for result in ta.load(packed), ta.load(saved), FOURTH.unpickled("clipped"):
        assert_is_recorded(result, FOURTH.expected["clipped"])
        assert result.to_tensor().min() == 0 > result.inverse_transform(result.core).min()


def test_a_result_keeps_the_names_of_its_modes():
    tensor = xr.DataArray(made.samples(), dims=fourth.DIMS)
    for result in ta.load(FOURTH.folder / "named.npz"), FOURTH.unpickled("named"):
        assert_is_recorded(result, FOURTH.expected["named"])
        with pytest.raises(ValueError, match=r"dimensions \('time', 'y', 'x'\)"):
            ta.tucker(tensor.T, (3, 2), init=result)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size")
def test_an_analysis_model_loads_whole():
    stored = ta.analysis.from_dataset(xr.load_dataset(FOURTH.folder / "analysis.nc"))
    for model in stored, FOURTH.unpickled("Model"):
        for found, then in zip(fourth.model_summary(model), FOURTH.expected["Model"], strict=True):
            assert_allclose(found, then, atol=1e-10)
        assert model.reconstruct().y.values.tolist() == list("abcde")
    for name, function in FOURTH.unpickled("analysis").items():
        assert function is getattr(ta.analysis, name)
