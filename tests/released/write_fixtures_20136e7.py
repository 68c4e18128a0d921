"""How commit 20136e7 made the fixtures in the folder of that name. They are never written again."""

import json
import pickle
import zipfile

import numpy as np
import torch

import tuckeralt as ta
from tuckeralt_backends import get_backend

from . import write_fixtures as first
from .write_fixtures import batch, tensor
from .write_fixtures_cc597c6 import (
    COORDS,
    MODULES,
    VALUES,
    listed,
    network,
    positive,
    public_objects,
    samples,
    summary,
)

FOLDER = first.FOLDER / "20136e7"
MAX_ERROR = 0.02


def spiked():
    """A few entries that no small model holds, so that the packed file needs corrections."""
    values = samples()
    values[[1, 7, 9], [0, 2, 4], [3, 1, 0]] += 2
    return values


def observed():
    return np.indices(samples().shape).sum(0) % 7 > 0


def calibration():
    return list(torch.sin(torch.arange(32 * 8 * 4 * 4.0) ** 2).reshape(4, 8, 8, 4, 4))


def write():
    FOLDER.mkdir()
    first.write_surface(FOLDER / "surface.json", MODULES)
    bounded = ta.pack(spiked(), FOLDER / "bounded.tucker", max_error=MAX_ERROR)
    missing = ta.pack(samples(), FOLDER / "missing.tucker", error=0.01, mask=observed())

    small = ta.nn.compress(network(), keep=0.6, layers=["0", "2"], data=calibration())
    torch.save(small, FOLDER / "network.pt")
    torch.save(small.state_dict(), FOLDER / "network-state.pt")
    project = ta.nn.Projection.fit(torch.tensor(samples()).split(5), (3, 2))

    recorder = ta.diagnostics.Recorder()
    result = ta.hooi(tensor(), (3, 2), modes=(2, 0), tol=0, max_sweeps=4, callback=recorder)
    results = {
        "TuckerResult": result,
        "non-negative": ta.non_negative_tucker(positive(), 2, tol=0, max_sweeps=5),
        "bounded": bounded,
        "missing": missing,
    }
    estimators = {
        "Tucker": ta.compat.Tucker([2, 2, 2]),
        "Tucker_NN": ta.compat.Tucker_NN([2, 2, 2], n_iter_max=5, random_state=0),
        "Tucker_NN_HALS": ta.compat.Tucker_NN_HALS([2, 2, 2], n_iter_max=5, random_state=0),
    }
    estimators = {name: each.fit(positive()) for name, each in estimators.items()}
    pca = ta.sklearn.MultilinearPCA((3, 2), shape=(5, 4)).fit(samples().reshape(12, 20))
    records = {
        "History": result.history,
        "Update": recorder.updates[0],
        "Check": ta.diagnostics.check(tensor(), result),
        "LayerReport": small.tucker_report.layers[1],
    }
    many = ta.tucker_batch(batch(), (3, 2), modes=(2, 0))
    objects = {
        **results,
        **estimators,
        **records,
        "BatchResult": many,
        "SparseTensor": ta.SparseTensor(COORDS, VALUES, (5, 3, 2)),
        "sparse-on-torch": ta.SparseTensor(COORDS, torch.tensor(VALUES), (5, 3, 2)),
        "Recorder": recorder,
        "MultilinearPCA": pca,
        "Report": small.tucker_report,
        "Projection": project,
        "Backend": get_backend("numpy"),
        "torch-backend": get_backend("torch"),
        "BackendUnavailableError": ta.BackendUnavailableError("no device"),
        "ConvergenceWarning": ta.ConvergenceWarning("no convergence"),
        "names": public_objects(),
    }
    with zipfile.ZipFile(FOLDER / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in objects.items():
            archive.writestr(name, pickle.dumps(value))

    expected = {name: summary(each) for name, each in results.items()}
    expected |= {name: listed(each.decomposition_.to_tensor()) for name, each in estimators.items()}
    expected |= {name: vars(each) for name, each in records.items()}
    expected |= {
        "BatchResult": [summary(item) for item in many],
        "Recorder": [vars(update) for update in recorder.updates],
        "MultilinearPCA": listed(pca.transform(samples().reshape(12, 20))),
        "explained_variance_ratio_": listed(pca.explained_variance_ratio_),
        "Report": str(small.tucker_report),
        "network": listed(small(first.images())),
        "Projection": listed(project(torch.tensor(samples()))),
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items()]
    (FOLDER / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write()
