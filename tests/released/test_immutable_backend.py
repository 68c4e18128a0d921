"""A user's back end with immutable arrays keeps working. These tests stay for good.

`pytest tests/conformance --backends immutable` runs the conformance suite on it.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt_backends import _registry, register

from .. import textbook as tb
from .immutable_backend import Frozen, Immutable


class Threaded(Immutable):
    """Commit fa1bdb7 let a back end share the blocks among threads, too."""

    def workers(self):
        return 4

    def map(self, function, items):
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(function, items))


@pytest.mark.parametrize("backend", [Immutable, Threaded])
def test_a_large_array_of_bytes(monkeypatch, backend):
    monkeypatch.setattr(_registry, "_registered", {})
    register(backend)
    tensor = tb.low_rank((90, 90, 90), (4, 4, 4), noise=0.01)
    tensor = (255 * (tensor - tensor.min()) / np.ptp(tensor)).astype(np.uint8)
    result = ta.tucker(Frozen(tensor), 5)
    error = tb.true_error(tensor, result.core.values, [f.values for f in result.factors])
    assert result.relative_error == pytest.approx(error)
    assert error == pytest.approx(ta.hooi(tensor, 5).relative_error, 1e-4)
