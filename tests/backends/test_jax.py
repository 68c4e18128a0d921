"""What is particular to JAX. `make test-jax` runs the whole conformance suite on it."""

import os
import subprocess
import sys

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


UNDER_A_MESH = """
import warnings
import jax, jax.numpy as jnp, numpy as np, tuckeralt as ta

x = np.random.default_rng(0).standard_normal((4, 4, 4), "f4")
for kind in jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto:
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("x",), axis_types=(kind,))):
        sharded, replicated = (jax.device_put(x, jax.P(*axes)) for axes in ("x", ""))
        for array in jnp.asarray(x), sharded, replicated:
            for method in ta.tucker, ta.hosvd:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    result = method(array, 2, modes=0)
                said = [(w.filename, "sharded over 2" in str(w.message)) for w in caught]
                assert said == [("<string>", True)] * (array is sharded), said
                error = jnp.linalg.norm(result.to_tensor() - array) / np.linalg.norm(x)
                assert abs(error - method(x, 2, modes=0).relative_error) < 1e-5
        assert jax.sharding.get_mesh() == mesh
second = jax.devices()[1]
assert ta.tucker(jax.device_put(x, second), 2).core.devices() == {second}
"""


def test_a_call_works_under_a_mesh_and_warns_once_of_gathering():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", UNDER_A_MESH]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]


def test_a_users_own_back_end_keeps_the_name(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", {})
    own = register(type("Own", (NumpyBackend,), {"name": "jax"}))
    assert type(get_backend("jax")) is own
    assert type(ta.tucker(TENSOR, 2, backend="jax").core) is np.ndarray


def test_a_result_from_before_the_import_works_under_jit():
    code = """
import sys, numpy as np, tuckeralt as ta
result, batch = ta.tucker(np.ones((3, 4), "f4"), 1), ta.tucker_batch(np.ones((2, 3, 4), "f4"), 1)
assert "jax" not in sys.modules
import jax
assert "_Watcher" not in repr([jax.__loader__, jax.__spec__, sys.meta_path])
print(*(round(float(jax.jit(lambda r: r.to_tensor().sum())(each))) for each in (result, batch)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "12 24\n"
