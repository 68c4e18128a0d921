"""Fixtures for the tests of networks."""

import pytest
import torch


@pytest.fixture
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield
