import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Compiling takes nearly all the time of the tests on JAX.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--backends",
        default="numpy,torch",
        help="where the conformance suite runs: numpy, torch, jax, torch-cuda, cupy, jax-cuda, "
        "torch-simulated, torch-simulated-default, cupy-stand-in, immutable. "
        "One that is missing fails the run.",
    )


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search all the libraries that were imported


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real tensors, which are not part of the project."""
    if not (folder := os.environ.get("TUCKERALT_DATA")):
        pytest.skip("TUCKERALT_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def pines():
    from tensorly.datasets import load_indian_pines

    return load_indian_pines().tensor
