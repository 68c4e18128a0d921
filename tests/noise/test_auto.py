"""`rank="auto"`: the components that stand above the noise."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuckeralt as ta
from tuckeralt._cli import main
from tuckeralt_backends import get_backend

from .. import textbook as tb

CALLS = [ta.tucker, ta.hosvd]


def planted(shape, rank, dtype=float, margin=4, seed=0):
    """Its weakest component is `margin` times the largest singular value of its noise."""
    model, size = tb.low_rank(shape, rank, dtype, seed=seed), np.prod(shape)
    weakest = min(np.linalg.svdvals(tb.unfold(model, m))[k - 1] for m, k in enumerate(rank))
    edge = max(n**0.5 + (size / n) ** 0.5 for n in shape) * abs(tb.gaussian(999, dtype)).std() * 2
    return (model + weakest / edge / margin * tb.gaussian(shape, dtype, seed + 9)).astype(dtype)


@given(
    st.sampled_from(
        [
            ((60, 40), (5, 5)),
            ((30, 25, 20), (4, 3, 2)),
            ((200, 6, 9), (5, 2, 3)),
            ((12, 10, 9, 11), (3, 1, 4, 2)),
            ((8, 7, 6, 7, 8), (2, 3, 2, 2, 1)),
        ]
    ),
    st.sampled_from(["f4", "f8", "c16"]),
    st.sampled_from([2, 10, 100]),
    st.integers(0, 99),
)
def test_planted_ranks_are_found(case, dtype, margin, seed):
    tensor = planted(*case, dtype, margin, seed)
    assert [call(tensor, "auto").rank for call in CALLS] == [case[1]] * 2


@pytest.mark.parametrize("call", CALLS)
def test_exact_data_gives_its_rank_and_pure_noise_a_warning(call):
    for dtype in "f4", "f8":
        assert call(tb.low_rank((20, 18, 16), (7, 5, 3), dtype), "auto").rank == (7, 5, 3)
    with pytest.warns(UserWarning, match="pure noise"):
        assert call(tb.gaussian((20, 18, 16)), "auto").rank == (1, 1, 1)


def test_it_works_on_some_modes_and_with_a_mask_and_tells_the_logger(caplog):
    tensor = planted((30, 25, 20), (4, 3, 2))
    with caplog.at_level(logging.INFO, "tuckeralt"):
        assert ta.tucker(tensor, "auto", modes=(2, 0)).rank == (2, 4)
    assert "(2, 4) components stand above noise" in caplog.text
    seen = np.random.default_rng(0).random(tensor.shape) < 0.6
    assert ta.tucker(np.where(seen, tensor, np.nan), "auto", mask=seen).rank == (4, 3, 2)
    with pytest.warns(UserWarning, match="pure noise"):
        assert ta.tucker(tb.gaussian(tensor.shape), "auto", mask=seen).rank == (1, 1, 1)


@pytest.mark.parametrize("noise", [0.1, 0.5])
def test_real_data_is_denoised_as_well_as_by_the_best_bound(pines, noise):
    clean = np.ascontiguousarray(pines[:70, :70, ::3])
    noisy = clean + noise * clean.std() * tb.gaussian(clean.shape)
    level = np.linalg.norm(noisy - clean) / np.linalg.norm(noisy)
    results = [ta.tucker(noisy, error=share * level) for share in np.arange(0.8, 1.11, 0.025)]
    best = min(tb.true_error(clean, *result) for result in results)
    assert tb.true_error(clean, *ta.tucker(noisy, "auto")) <= 1.1 * best


def test_the_command_takes_it(tmp_path):
    np.save(tmp_path / "x.npy", planted((30, 25, 20), (4, 3, 2)))
    assert main(["compress", f"{tmp_path}/x.npy", "-o", f"{tmp_path}/r", "--rank", "Auto"]) == 0
    assert ta.load(tmp_path / "r").rank == (4, 3, 2)


def test_the_other_calls_say_who_takes_it():
    with pytest.raises(TypeError, match="only tucker and hosvd"):
        ta.hooi(tb.hilbert(5), "auto")
    with pytest.raises(ValueError, match="sparse"):
        ta.tucker(ta.SparseTensor([[0, 1], [0, 1]], [1.0, 2.0]), "auto")


@pytest.mark.parametrize(("shape", "rank"), [((22, 12), 8), ((19, 10), 6), ((21, 26), 13)])
def test_many_strong_components_are_not_taken_for_noise(shape, rank):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
    noisy = left @ right.T + 1e-3 * rng.standard_normal(shape)
    assert ta.hosvd(noisy, "auto").rank == (rank, rank)


PLANTED = tb.low_rank((30, 28, 26), (3, 3, 3))
PLANTED /= PLANTED.std()
SEEN = np.random.default_rng(0).random(PLANTED.shape) < 0.7
WHITE = np.random.default_rng(1).standard_normal(PLANTED.shape)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_large_offset_does_not_hide_the_components_under_a_mask(noise):
    assert ta.tucker(PLANTED + 1e6 + noise * WHITE, "auto", mask=SEEN).rank == (4, 4, 4)


@pytest.mark.parametrize("mask", [None, SEEN])
@pytest.mark.parametrize("half", ["float16", "bfloat16"])
def test_the_rounding_of_half_precision_is_no_signal(half, mask):
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(PLANTED).to(getattr(torch, half))
    assert ta.tucker(tensor, "auto", mask=mask).rank == (3, 3, 3)
    assert ta.tucker(PLANTED.astype("f2"), "auto", mask=mask).rank == (3, 3, 3)


@pytest.mark.parametrize(
    ("tensor", "words"),
    [
        (np.random.default_rng(0).poisson(9 * np.exp(np.indices((30,) * 3).sum(0) / 9)), "counts"),
        (np.where(np.arange(26) < 9, 2, PLANTED + 0.1 * WHITE), "9 slices along mode 2 are const"),
        (PLANTED + 0.01 * WHITE.cumsum(0).cumsum(1).cumsum(2), "correlated"),
    ],
)
def test_a_nearly_full_rank_comes_with_its_likely_cause(tensor, words):
    with pytest.warns(UserWarning, match=f"keeps most components.*{words}"):
        ta.tucker(tensor, "auto")


@pytest.mark.parametrize("masked", [False, True])
def test_a_low_rank_needs_no_eigenproblem_of_a_long_mode(monkeypatch, masked):
    kind, sides = type(get_backend("numpy")), []
    eigh = kind.eigh
    monkeypatch.setattr(kind, "eigh", lambda s, H, k: sides.append(len(H)) or eigh(s, H, k))
    matrix = tb.low_rank((700, 600), (3, 3))
    matrix += 0.01 * matrix.std() * np.random.default_rng(0).standard_normal(matrix.shape)
    mask = np.random.default_rng(1).random(matrix.shape) < 0.9 if masked else None
    assert ta.tucker(matrix, "auto", mask=mask).rank == (3, 3)
    assert max(sides) < 100


@pytest.mark.parametrize("mask", [None, SEEN])
def test_a_pressure_in_single_precision_keeps_its_weak_components(mask):
    tensor = (101325 + PLANTED + 0.05 * WHITE).astype("f4")
    assert ta.tucker(tensor, "auto", mask=mask).rank == (4, 4, 4)
