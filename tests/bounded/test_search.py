"""The search for the ranks that meet a bound on the error."""

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt._bounded import wide_bases

from .. import textbook as tb


def storage(result):
    return result.core.size + sum(factor.size for factor in result.factors)


@pytest.mark.parametrize("error", [0.07, 0.03])
def test_the_search_stores_less_than_a_truncation(pines, error):
    found = ta.tucker(pines, error=error)
    assert tb.true_error(pines, *found) <= error
    assert storage(found) <= 0.97 * storage(ta.hosvd(pines, error=error, sequential=True))


def test_a_loose_bound_is_used_up():
    noise = tb.gaussian((90, 90, 90))
    assert 0.94 < ta.tucker(noise, error=0.95, tol=0, max_sweeps=0).relative_error <= 0.95


def test_a_matrix_gets_the_rank_of_its_svd():
    matrix = np.random.default_rng(0).standard_normal((600, 500)).cumsum(0)
    tails = np.cumsum(np.linalg.svd(matrix, compute_uv=False)[::-1] ** 2)
    least = int(np.sum(tails > 0.01**2 * tails[-1]))
    assert least <= max(ta.tucker(matrix, error=0.01).rank) <= least + 2


def test_a_budget_for_a_search_says_that_it_may_grow():
    with pytest.raises(ValueError, match=r"at rank \(\d+, \d, \d+\).*may need more"):
        ta.tucker(tb.gaussian((40, 9, 50)), error=0.1, memory="300kB")


def test_the_bound_holds_even_if_rounding_misleads_the_search(monkeypatch):
    large = tb.decaying((150, 170, 160), 1.0)

    def too_hopeful(tensor, *rest):
        return dropped_by(tensor, *rest) * (0.5 if tensor.dtype == np.float32 else 1)

    dropped_by = wide_bases.dropped_by
    monkeypatch.setattr(wide_bases, "dropped_by", too_hopeful)
    assert 0.19 < tb.true_error(large, *ta.tucker(large, error=0.2)) <= 0.2


def test_the_search_on_a_small_core_goes_on_while_it_saves(data):
    images = np.load(data / "cifar10_100.npz")["images"].reshape(100, 4, 8, 4, 8, 3)
    enough = ta.tucker(images, (36, 4, 2, 4, 2, 2))
    assert enough.relative_error < 0.2
    assert ta.tucker(images, error=0.2).compression_ratio >= 0.98 * enough.compression_ratio


@pytest.mark.parametrize("error", [3e-7, 5e-7, 1e-6, 2e-6])
@pytest.mark.parametrize("shape", [(36, 34, 24), (70, 66, 60)])
def test_noise_just_above_a_tiny_bound_costs_what_it_does_at_a_large_one(shape, error):
    clean, noise = tb.low_rank(shape, (5, 5, 5)), tb.gaussian(shape, seed=3)
    noise *= 1.1 * np.linalg.norm(clean) / np.linalg.norm(noise)
    tiny, large = (ta.tucker(clean + e * noise, error=e) for e in (error, 1e-3))
    assert tb.true_error(clean + error * noise, *tiny) <= error
    assert tiny.compression_ratio > 0.9 * large.compression_ratio
