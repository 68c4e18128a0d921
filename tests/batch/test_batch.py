"""Many tensors of one shape at once. The conformance suite compares a batch with its items."""

import numpy as np
import pytest
import torch

import tuckeralt as ta

from .. import textbook as tb

G = tb.gaussian((6, 7, 8))


@pytest.mark.parametrize(
    ("tensors", "words"),
    [
        (G[0], "order 2 or more"),
        ([G, G[1:]], "same shape"),
        (np.stack([G, G * np.nan]), "item 1 holds NaN"),
    ],
)
def test_a_bad_batch(tensors, words):
    with pytest.raises(ValueError, match=words):
        ta.tucker_batch(tensors, 2)


def test_a_batch_says_which_items_did_not_converge():
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2 items"):
        batch = ta.tucker_batch(
            [G, 0 * G], (2, 8), modes=(0, -1), init="random", max_sweeps=1, tol=1e-12
        )
    assert batch.converged.tolist() == [False, True]
    assert (batch[-1].modes, batch[-1].relative_error) == ((0, 2), 0)


def test_at_gives_the_entries_of_every_item():
    result = ta.tucker_batch(np.stack([G, 2 * G, G**2]), (2, 3), modes=(0, 2))
    coords = np.random.default_rng(0).integers(0, 3, (4, 20))
    assert np.allclose(result.at(coords), result.to_tensor()[tuple(coords)])


@pytest.mark.parametrize("library", [np, torch])
def test_large_items_take_the_default_call(library):
    items = np.stack([tb.decaying((70, 66, 68), 1.0) * scale for scale in (1, 1e200, 0)])
    batch = ta.tucker_batch(library.asarray(items), (5, 4), modes=(2, 0))
    assert (type(batch.core), batch.modes) == (type(library.asarray(items)), (2, 0))
    alone = ta.tucker(items[0], (5, 4), modes=(2, 0))
    assert batch.relative_error == pytest.approx([alone.relative_error] * 2 + [0])
    assert (batch.sweeps[0], batch[0].passes) == (alone.sweeps, alone.passes)
    assert batch[0].history.objective == pytest.approx(alone.history.objective)
    assert np.allclose(batch[1].to_tensor() / 1e200, alone.to_tensor())
    items[1, 2, 3, 4] = np.nan
    with pytest.raises(ValueError, match="item 1 holds NaN"):
        ta.tucker_batch(items, 3)
