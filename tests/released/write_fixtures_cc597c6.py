"""How commit cc597c6 made the fixtures in the folder of that name. They are never written again."""

import importlib
import json
import pickle
import zipfile

import numpy as np
import torch

import tuckeralt as ta
from tuckeralt_backends import get_backend

from . import write_fixtures as first
from .write_fixtures import batch, tensor

FOLDER = first.FOLDER / "cc597c6"
MODULES = [*first.MODULES, ".sklearn"]
COORDS, VALUES = [[0, 2, 2, 3], [1, 0, 2, 2], [0, 1, 1, 0]], [1.5, -2.0, 3.0, 4.0]


def positive():
    return abs(tensor())


def samples():
    i, j, k = np.ogrid[1:13, 1:6, 1:5]
    return 3 + np.sin(i * j) / k + np.cos(i + k) * j + 0.01 * np.sin(i * j * k)


def network():
    layers = torch.nn.Sequential(
        torch.nn.Conv2d(8, 8, 3), torch.nn.Flatten(), torch.nn.Linear(32, 10)
    )
    for weight in layers.parameters():
        weight.data = (torch.arange(weight.numel()) ** 2.0 % 11 - 5).reshape(weight.shape) / 30
    return layers


def public_objects():
    """Every public function and class, by its public name."""
    modules = [importlib.import_module(f"tuckeralt{name}") for name in MODULES]
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def listed(array):
    """The real and imaginary parts of an array of any library, in one flat list."""
    flat = np.ravel(array.detach() if isinstance(array, torch.Tensor) else array)
    return [*flat.real.tolist(), *(flat.imag.tolist() if np.iscomplexobj(flat) else [])]


def summary(result):
    """All that a TuckerResult says of itself."""
    names = "shape", "rank", "modes", "relative_error", "converged", "passes", "sweeps"
    return {name: getattr(result, name) for name in (*names, "non_negative")} | {
        "history": [result.history.objective, result.history.kkt, result.history.seconds],
        "tensor": listed(result.to_tensor()),
    }


def write():
    FOLDER.mkdir()
    first.write_surface(FOLDER / "surface.json", MODULES)
    non_negative = ta.non_negative_tucker(positive(), 2, tol=0, max_sweeps=5)
    non_negative.save(FOLDER / "non-negative.npz")
    packed = ta.pack(samples().astype("f4"), FOLDER / "packed.tucker", error=0.01)
    packed_complex = ta.pack(tensor(), FOLDER / "packed-complex.tucker", error=0.01)

    small = ta.nn.compress(network(), layers={"0": 2, "2": 3})
    project = ta.nn.Projection.fit(torch.tensor(samples()).split(5), (3, 2))
    for name, module in ("network", small), ("projection", project):
        torch.save(module, FOLDER / f"{name}.pt")
        torch.save(module.state_dict(), FOLDER / f"{name}-state.pt")

    recorder = ta.diagnostics.Recorder()
    result = ta.hooi(tensor(), (3, 2), modes=(2, 0), tol=0, max_sweeps=4, callback=recorder)
    results = {
        "TuckerResult": result,
        "non-negative": non_negative,
        "on-torch": ta.tucker(torch.tensor(samples()), 2),
        "masked": ta.tucker(samples(), 2, mask=samples() < 7, tol=0, max_sweeps=3),
        "packed": packed,
        "packed-complex": packed_complex,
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
