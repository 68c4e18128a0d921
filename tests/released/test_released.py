"""The released names, and what commit fa1bdb7 saved, keep working. These tests stay for good."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt_backends import Backend

from .. import textbook as tb
from . import write_fixtures as made
from .write_fixtures import FOLDER

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def record(result):
    return vars(result.history) | {"passes": result.passes}


def is_kept(parameter, now):
    """A parameter keeps its kind and its default. One that was required may become optional."""
    name, kind, default = parameter
    if parameter[:2] == ["options", "VAR_KEYWORD"] and "options" not in [p[0] for p in now]:
        return {"mask", "backend", "device"} <= {p[0] for p in now}  # all that `nn` took by it
    return any(p[:2] == [name, kind] and (p[2] == default or "_empty" in default) for p in now)


@pytest.mark.parametrize(
    "folder",
    [FOLDER, FOLDER / "cc597c6", FOLDER / "20136e7", FOLDER / "89c33ff"],
    ids=["fa1bdb7", "cc597c6", "20136e7", "89c33ff"],
)
def test_every_name_argument_and_flag_is_still_there(folder):
    now = made.surface([*made.MODULES, ".sklearn", ".analysis"])
    for name, released in json.loads((folder / "surface.json").read_text()).items():
        assert name in now
        if released:
            positional = [p for p in released if "POSITIONAL" in p[1]]
            assert [p[0] for p in now[name][: len(positional)]] == [p[0] for p in positional], name
            assert all(is_kept(p, now[name]) for p in released), name
            added = [p for p in now[name] if p not in released and not p[1].startswith("VAR_")]
            assert all("_empty" not in p[2] for p in added), name


@pytest.mark.parametrize(
    "load", [lambda: unpickled("result"), lambda: ta.load(FOLDER / "result.npz")]
)
def test_a_result_loads_whole(load, tmp_path):
    result = load()
    assert (type(result), type(result.history)) == (ta.TuckerResult, ta.History)
    assert (result.modes, result.rank, result.converged) == ((2, 0), (3, 2), True)
    assert record(result) == EXPECTED["histories"][0]
    assert result.relative_error == pytest.approx(tb.true_error(made.tensor(), *result, (2, 0)))
    assert_allclose(result.transform(made.tensor()), result.core, atol=1e-14)
    result.save(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz") as new, np.load(FOLDER / "result.npz") as old:
        assert list(new) == list(old)
        for name in old:
            assert_array_equal(new[name], old[name], strict=True)


def test_a_pickled_batch_loads_whole():
    batch = unpickled("batch")
    assert type(batch) is ta.BatchResult
    for each in batch, pickle.loads(pickle.dumps(batch)):
        assert [record(item) for item in each] == EXPECTED["histories"][1:]
        errors = [tb.true_error(x, *item) for x, item in zip(made.batch(), each, strict=True)]
        assert_allclose(each.relative_error, errors)


def test_pickles_load_before_anything_is_imported():
    calls = [ta.tucker, ta.tucker_batch, ta.load, ta.read_tensor, ta.ConvergenceWarning]
    assert unpickled("calls") == calls
    for name in "result", "batch":
        code = f"import pickle; print(pickle.load(open({str(FOLDER / name)!r} + '.pickle', 'rb')))"
        assert b"Result(" in subprocess.check_output([sys.executable, "-c", code])


def test_a_compressed_network_loads():
    whole = torch.load(FOLDER / "network.pt", weights_only=False)
    assert str(whole.tucker_report) == EXPECTED["report"]
    for model in whole, ta.nn.restore(made.network(), torch.load(FOLDER / "network-state.pt")):
        assert_allclose(model(made.images()).detach().flatten(), EXPECTED["network"], atol=1e-5)


def test_a_projection_loads():
    result, x = unpickled("result"), torch.tensor(made.tensor())
    fresh = ta.nn.Projection(ta.hosvd(tb.gaussian(x.shape, complex), (3, 2), modes=(2, 0)))
    fresh.load_state_dict(torch.load(FOLDER / "projection-state.pt"))
    for project in fresh, torch.load(FOLDER / "projection.pt", weights_only=False):
        assert list(project.state_dict()) == ["factor_0", "factor_1"]
        assert_allclose(project(x), result.core, atol=1e-14)
        assert_allclose(project.inverse(project(x)), result.to_tensor(), atol=1e-14)


class Mine(Backend):
    """A user's back end, with the methods that the released manual asks for and no others."""

    name = "mine"

    def __init__(self, device=None):
        self.device = device or "cpu"

    @classmethod
    def owning(cls, array):
        return None

    asarray = staticmethod(np.asarray)
    to_numpy = staticmethod(np.asarray)
    zeros = staticmethod(np.zeros)
    concatenate = staticmethod(np.concatenate)
    where = staticmethod(np.where)
    qr = staticmethod(np.linalg.qr)

    def contiguous(self, array):
        return np.asarray(array, order="C")

    def svd(self, matrix):
        return np.linalg.svd(matrix, full_matrices=False)

    def eigh(self, matrix, count):
        values, vectors = np.linalg.eigh(matrix)
        return values[..., ::-1], vectors[..., ::-1][..., :count]


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize(
    "call",
    [
        lambda x, **o: ta.tucker(x, 6, **o),
        lambda x, **o: ta.tucker(x, error=0.3, **o),
        lambda x, **o: ta.tucker(x, 3, mask=tb.gaussian(x.shape) < 1, **o),
        lambda x, **o: ta.tucker(x, 3, memory="2MB", **o),
        lambda x, **o: ta.hooi(x, 3, solver="iterative", accelerate="locg", **o),
        lambda x, **o: ta.asi(x, 6, **o),
        lambda x, **o: ta.hosvd(x, 3, **o),
        lambda x, **o: ta.tucker_batch([x, 0 * x], 3, **o)[0],
    ],
)
def test_a_users_own_back_end(call, dtype):
    tensor = tb.low_rank((30, 28, 26), (6, 6, 6), dtype, 0.01)
    expected = call(tensor).relative_error
    assert call(tensor, backend=Mine()).relative_error == pytest.approx(expected, 1e-4)
