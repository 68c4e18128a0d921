"""Non-negative models, on every back end."""

import numpy as np
import pytest

import tuckeralt as ta

from .. import textbook as tb


@pytest.mark.parametrize("real", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "streamed", "masked", "penalised"])
def test_a_non_negative_model_is_found(place, real, kind):
    tensor = tb.non_negative((30, 26, 24), (3, 3, 2), noise=0.01).astype(real)
    given, options, seen = place.put(tensor), {}, tb.gaussian(tensor.shape) < 1
    if kind == "sparse":
        given = ta.SparseTensor(np.nonzero(tensor), place.put(tensor[tensor != 0]))
    if kind == "streamed":
        given, options = tensor, {"memory": 300_000, **place.options}
    options |= {"masked": {"mask": seen}, "penalised": {"sparsity": {0: 1e-3}}}.get(kind, {})
    result = ta.non_negative_tucker(given, (3, 3, 2), tol=0, max_sweeps=12, **options)
    core, factors = place.parts(result)
    assert all(part.min() >= 0 and part.dtype == real for part in [core, *factors])
    counted = seen if kind == "masked" else 1
    misfit = np.linalg.norm((tensor - tb.expand(core, factors)) * counted)
    assert result.relative_error == pytest.approx(misfit / np.linalg.norm(tensor * counted), 1e-3)
    assert result.relative_error < 0.07
    assert np.all(np.diff(result.history.objective) >= 0)
