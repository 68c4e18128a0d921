"""Arguments, stopping, and the result."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.sparse
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.tucker_tensor import validate_tucker_rank

import tuckeralt as ta

from .. import textbook as tb

G = tb.gaussian((6, 7, 8))
START = tb.orthonormal(G.shape, (2, 2, 2))


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"tensor": np.ones((10, 10, 5)), "rank": (4, 3, 6)}, ValueError, "mode 2 is 6.*size 5"),
        ({"rank": (2, 0, 2)}, ValueError, "mode 1 must be at least 1"),
        ({"rank": -1}, ValueError, "rank must be at least 1"),
        ({"rank": (2, 2, 2, 2)}, ValueError, "rank has 4 entries"),
        ({"rank": (2, 2.5, 2)}, TypeError, "mode 1 must be an integer"),
        ({"rank": True}, TypeError, "rank must be an integer"),
        ({"rank": "2"}, TypeError, "rank must be an integer"),
        ({"rank": 3.0}, ValueError, "share of the entries"),
        ({"rank": None}, ValueError, "rank or error; got neither"),
        ({"error": 0.1}, ValueError, "rank or error; got both"),
        ({"rank": None, "error": 1e-17}, ValueError, "cannot be guaranteed"),
        ({"rank": None, "error": 5}, ValueError, "below 1"),
        ({"rank": None, "error": 0.1, "fixed": 0}, ValueError, "fixed needs a rank"),
        ({"modes": (0, -3)}, ValueError, "repeats mode 0"),
        ({"modes": (0, 3)}, ValueError, "mode 3"),
        ({"modes": ()}, ValueError, "modes is empty"),
        ({"tensor": np.ones(5)}, ValueError, "at least 2 modes"),
        ({"tensor": np.ones((3, 0, 2))}, ValueError, "mode 1 has size 0"),
        ({"tensor": [[1, 2], [3]]}, ValueError, "not rectangular"),
        ({"tensor": "data.npy"}, TypeError, "text"),
        ({"tensor": [["a", "b"], ["c", "d"]]}, TypeError, "text"),
        ({"tensor": None}, TypeError, "array of numbers"),
        ({"tensor": scipy.sparse.eye_array(5), "mask": np.eye(5)}, ValueError, "call complete"),
        ({"tensor": np.full((4, 4), 3e38, "f4")}, ValueError, "too large for float32"),
        ({"init": "svd"}, ValueError, "init must be one of"),
        ({"init": 3}, TypeError, "list of factors"),
        ({"init": START[:2]}, ValueError, "2 factors for the 3 modes"),
        ({"init": START[::-1]}, ValueError, "mode 0 has shape"),
        ({"init": START, "rank": 3}, ValueError, "mode 0 has 2 columns"),
        ({"init": [f * 1j for f in START]}, TypeError, "mode 0 is complex"),
        ({"init": [f * np.nan for f in START]}, ValueError, "mode 0 holds NaN"),
        ({"init": [f * 0 + 1 for f in START]}, ValueError, "linearly dependent"),
        ({"fixed": [0]}, ValueError, "pass them.*as init"),
        ({"fixed": [0], "modes": [1, 2]}, ValueError, "fixed names mode 0"),
        ({"mask": np.ones((6, 7))}, ValueError, "mask has shape"),
        ({"mask": np.zeros(G.shape)}, ValueError, "false everywhere"),
        ({"mask": G}, ValueError, "only true and false"),
        ({"restarts": -1}, ValueError, "restarts"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_sweeps": 2.5}, TypeError, "max_sweeps"),
        ({"seed": "a"}, TypeError, "seed"),
        ({"callback": 1}, TypeError, "callback"),
        ({"backend": "mxnet"}, ValueError, "backend must be one of"),
        ({"memory": "lots"}, ValueError, "256MB"),
        ({"n_iter_max": 5}, TypeError, "unexpected keyword argument .n_iter_max"),
    ],
)
def test_bad_input_names_its_cause(arguments, kind, words):
    with pytest.raises(kind, match=words):
        ta.tucker(**{"tensor": G, "rank": 2} | arguments)


@pytest.mark.parametrize("name", ["solver", "order", "accelerate", "stop"])
def test_a_wrong_choice_lists_the_right_ones(name):
    with pytest.raises(ValueError, match=f"{name} must be one of"):
        ta.hooi(G, 2, **{name: "other"})


def test_only_tucker_takes_a_masked_array():
    with pytest.raises(ValueError, match="takes no missing values"):
        ta.hooi(np.ma.masked_less(G, -1), 2)


def test_the_forms_of_a_rank():
    assert ta.hosvd(G.tolist(), np.array([2, 3, 4])).rank == (2, 3, 4)
    assert ta.hosvd(G, np.int64(7)).rank == (6, 7, 7)
    assert ta.tucker(G[:1, :, :1], 2).rank == (1, 2, 1)
    for share in 0.01, 0.1, 0.5, 1.0:
        assert list(ta.hosvd(np.ones((30, 20, 9)), share).rank) == validate_tucker_rank(
            (30, 20, 9), share
        )


def test_a_start_is_accepted_and_left_unchanged():
    skewed = [f @ np.array([[3, 1], [0, 1e-3]]) for f in START]
    copies, options = [f.copy() for f in skewed], {"tol": 0, "max_sweeps": 2}
    result = ta.hooi(G, 2, init=skewed, **options)
    assert_allclose(result.core, ta.hooi(G, 2, init=START, **options).core, atol=1e-10)
    for factor, copy in zip(skewed, copies, strict=True):
        assert_array_equal(factor, copy)
    resumed = ta.hooi(G, 2, init=result, **options)
    assert_allclose(resumed.core, ta.hooi(G, 2, init=START, tol=0, max_sweeps=4).core, atol=1e-10)


def test_an_earlier_result_brings_its_modes():
    first = ta.hooi(G, (3, 2), modes=(2, 0))
    assert ta.hooi(G, (3, 2), init=first).modes == (2, 0)
    assert ta.hooi(G, (2, 3), modes=(0, 2), init=first).sweeps == 1
    assert ta.kkt_residual(G, first) < 1e-8


def test_seeds():
    def objective(seed):
        return ta.asi(G, 2, init="random", seed=seed, tol=0, max_sweeps=1).history.objective

    assert objective(3) == objective(3) == objective(np.random.default_rng(3)) != objective(4)
    assert objective(None) != objective(None)


def test_the_limit_warns_with_numbers_at_the_callers_line():
    with pytest.warns(ta.ConvergenceWarning, match=r"ASI.* 2 sweeps.*\de-0\d.*1.0e-08") as caught:
        result = ta.asi(G, 2, max_sweeps=2)
    assert (result.converged, result.sweeps, caught[0].filename) == (False, 2, __file__)


def test_tol_zero_runs_every_sweep():
    assert ta.tucker(np.zeros((3, 3)), 1, tol=0, max_sweeps=7).sweeps == 7


def test_stopping_on_the_objective():
    objective = np.array(ta.hooi(G, 2, stop="objective", tol=1e-6).history.objective)
    changes = np.diff(objective) / objective[1:]
    assert changes[-1] <= 1e-6 < changes[:-1].min()


def test_a_callback_stops_the_run_without_a_warning(capsys):
    result = ta.hooi(G, 2, callback=lambda iterate: iterate.sweeps == 3, progress=True)
    assert (result.sweeps, result.converged) == (3, False)
    assert "3 sweeps" in capsys.readouterr().err


@pytest.mark.parametrize("function", [ta.tucker, ta.hooi, ta.asi])
def test_each_call_has_the_shared_options_with_the_same_defaults(function):
    parameters = inspect.signature(function).parameters
    shared = {"init": "auto", "max_sweeps": 2000, "seed": 0, "progress": False}
    shared |= dict.fromkeys(["modes", "tol", "callback", "backend", "device", "memory", "dtype"])
    assert {name: parameters[name].default for name in shared} == shared


def test_a_result_is_its_own_and_goes_into_tensorly():
    assert not np.shares_memory(ta.tucker(G, G.shape).core, G)
    result = pickle.loads(pickle.dumps(ta.tucker(G, (3, 2), modes=(2, 0))))
    assert_allclose(tensorly.tucker_to_tensor(result.to_tensorly()), result.to_tensor(), atol=1e-12)
    on_torch = ta.tucker(G, 2, backend="torch")
    assert_allclose(
        tensorly.tucker_to_tensor(on_torch.to_tensorly()), on_torch.to_tensor(), atol=1e-12
    )


def test_a_region_costs_only_the_region():
    result = ta.hosvd(tb.gaussian((100, 100, 100)), 3)
    assert tb.peak_bytes(lambda: result.to_tensor(np.s_[:4, :, 5])) < 100_000
    with pytest.raises(IndexError, match="mode 1"):
        result.to_tensor(np.s_[0, 100])
    with pytest.raises(ValueError, match="mode 2 of the tensor has size 9"):
        result.transform(np.ones((100, 100, 9)))
