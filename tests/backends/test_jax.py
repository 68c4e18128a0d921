"""What is particular to JAX. `make test-jax` runs the whole conformance suite on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt_backends import _registry, get_backend, register
from tuckeralt_backends._numpy import NumpyBackend

from .. import textbook as tb

TENSOR = tb.low_rank((8, 8, 8), (2, 2, 2), noise=0.02)


@pytest.mark.parametrize("method", [ta.tucker, ta.hooi, ta.asi])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_jax_array_comes_back_as_one_and_no_setting_changes(method, dtype):
    with jax.enable_x64(True):
        array = jnp.asarray(TENSOR, dtype)
    result = method(array, 2)
    assert not jax.config.jax_enable_x64
    assert jax.config.jax_default_matmul_precision is None
    for part in result.core, *result.factors, result.to_tensor():
        assert isinstance(part, jax.Array)
        assert part.dtype == dtype
    assert tb.true_error(TENSOR, *result) == pytest.approx(ta.hooi(TENSOR, 2).relative_error, 1e-5)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_a_transformation_is_refused_in_plain_words(transform):
    with pytest.raises(TypeError, match=r"cannot run under jax\.jit, grad or vmap"):
        transform(lambda x: ta.tucker(x, 2).core.sum())(jnp.asarray(TENSOR))


def test_a_users_own_back_end_keeps_the_name(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", {})
    own = register(type("Own", (NumpyBackend,), {"name": "jax"}))
    assert type(get_backend("jax")) is own
    assert type(ta.tucker(TENSOR, 2, backend="jax").core) is np.ndarray
