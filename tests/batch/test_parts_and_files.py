"""Indexing a batch, and its file."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

from .. import textbook as tb
from .test_own_ranks import NOISY

BATCHES = [ta.tucker_batch(NOISY, (2, 3), modes=(2, 0)), ta.tucker_batch(NOISY, "auto", tol=1e-9)]


def same(items, expected):
    for ours, theirs in zip(items, expected, strict=True):
        for name in "modes", "relative_error", "converged", "passes", "history":
            assert getattr(ours, name) == getattr(theirs, name)
        for part, other in zip(
            [ours.core, *ours.factors], [theirs.core, *theirs.factors], strict=True
        ):
            assert_array_equal(part, other, strict=True)


@pytest.mark.parametrize("batch", BATCHES)
@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    "index",
    [
        slice(None),
        slice(3, 0, -2),
        slice(2, 2),
        [3, -4, 3],
        [],
        np.arange(4) > 1,
        torch.tensor([2, 1]),
    ],
)
def test_a_part_of_a_loaded_batch_has_those_items(tmp_path, batch, mmap, index):
    batch.save(tmp_path / "x")
    expected = [batch[i] for i in np.arange(4)[index]]
    same(part := ta.load(tmp_path / "x", mmap=mmap)[index], expected)
    assert f"{len(expected)} items" in repr(part)
    part.save(tmp_path / "part")
    same(pickle.loads(pickle.dumps(ta.load(tmp_path / "part", mmap=mmap))), expected)


@pytest.mark.parametrize("index", [4, [0, 4], np.ones(3, bool)])
def test_an_index_outside_is_refused(index):
    with pytest.raises(IndexError, match="batch"):
        BATCHES[0][index]


def test_a_mapped_batch_reads_and_pickles_only_what_it_must(tmp_path):
    ta.tucker_batch(tb.gaussian((500, 20, 20)), 15).save(path := tmp_path / "x")
    assert tb.peak_bytes(lambda: ta.load(path, mmap=True)[7]) < path.stat().st_size / 20
    batch = ta.load(path, mmap=True)
    assert len(pickle.dumps(batch)) < 1000
    assert batch[7].core.flags.writeable
    assert pickle.loads(pickle.dumps(batch.to(dtype="f4"))).core.dtype == "f4"
    assert type(ta.load(path, backend="torch").core) is torch.Tensor


def test_a_damaged_batch_is_refused_and_so_is_a_batch_by_the_commands(tmp_path, capsys):
    BATCHES[1].save(path := tmp_path / "x")
    assert main(["expand", str(path), "-o", str(tmp_path / "y.npy")]) == 3
    assert "4 items" in capsys.readouterr().err
    path.write_bytes(path.read_bytes()[:-200])
    for mmap in False, True:
        with pytest.raises(ValueError, match="damaged"):
            ta.load(path, mmap=mmap)


def test_a_small_file_is_loaded_without_asking_for_the_free_memory(tmp_path, monkeypatch):
    BATCHES[0][0].save(tmp_path / "x")
    monkeypatch.setattr("tuckeralt_backends._cpu.memory.free_bytes", pytest.fail)
    assert ta.load(tmp_path / "x").rank == (2, 3)
