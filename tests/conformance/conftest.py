"""One suite for every back end and dtype. `--backends` says where it runs."""

from functools import cache

import numpy as np
import pytest

from tuckeralt_backends import get_backend, owner, register

from .. import textbook

PLACES = {
    "numpy": ("numpy", None),
    "torch": ("torch", "cpu"),
    "torch-cuda": ("torch", "cuda:0"),
    "cupy": ("cupy", "cuda:0"),
    "torch-simulated": ("torch", "simgpu:0"),
    "torch-simulated-default": ("torch", "simgpu:0"),
    "cupy-stand-in": ("cupy", "cuda:1"),
    "jax": ("jax", "cpu"),
    "jax-cuda": ("jax", "cuda:0"),
    "immutable": ("immutable", None),
}


class Place:
    """A back end on a device, with the means to look at what it returns."""

    def __init__(self, label):
        self.simulated = label.startswith(("torch-simulated", "cupy-stand-in"))
        if label.startswith("torch-simulated"):
            from ..devices import simulated_torch

            simulated_torch.install()
            if label.endswith("default"):
                simulated_torch.make_default()
        if label == "cupy-stand-in":
            from ..devices import cupy_stand_in

            cupy_stand_in.install()
        if label == "immutable":
            from ..released.immutable_backend import Immutable

            register(Immutable)
        self.backend = get_backend(*PLACES[label])
        self.options = {"backend": self.backend.name, "device": self.backend.device}

    def put(self, array):
        return self.backend.asarray(array, array.dtype)

    def get(self, array):
        """The values of an array, which must be on this device."""
        home = owner(array)
        assert (home.name, home.device) == (self.backend.name, self.backend.device)
        return self.backend.to_numpy(array)

    def parts(self, result):
        return self.get(result.core), [self.get(factor) for factor in result.factors]

    def check(self, tensor, result, rank=None):
        """What holds of every result. Returns its true error."""
        core, factors = self.parts(result)
        eps = float(np.finfo(core.dtype).eps)
        assert result.shape == tensor.shape
        assert rank is None or result.rank == tuple(rank)
        assert np.isfinite(core).all()
        for factor in factors:
            assert factor.dtype == core.dtype
            assert abs(factor.conj().T @ factor - np.eye(factor.shape[1])).max() < 100 * eps
        error = textbook.true_error(tensor, core, factors, result.modes)
        assert type(result.relative_error) is float
        assert result.relative_error == pytest.approx(error, rel=2e-3, abs=10 * eps)
        assert result.sweeps == len(result.history.kkt) == len(result.history.seconds)
        return error


def pytest_generate_tests(metafunc):
    if "place" in metafunc.fixturenames:
        metafunc.parametrize(
            "place", metafunc.config.getoption("backends").split(","), indirect=True
        )


@pytest.fixture
def place(request, monkeypatch):
    """A call would hand a CPU tensor to NumPy. Here each back end does its own arithmetic."""
    place = _place(request.param)
    if place.backend.name != "numpy":
        monkeypatch.setattr(type(place.backend), "shortcut", lambda *_: None)
    return place


_place = cache(Place)


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(params=["float64", "complex128"])
def double(request):
    return np.dtype(request.param)


@pytest.fixture
def eps(dtype):
    return float(np.finfo(dtype).eps)
