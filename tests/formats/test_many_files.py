"""Stacks of files, of memory maps and of Dask's chunks."""

import os
import subprocess
import sys

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main
from tuckeralt._saving import npy
from tuckeralt._tensors.slabs import shared_map

from .. import textbook as tb

X = tb.low_rank((12, 9, 8, 7), (2, 2, 2, 2))


def hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["u"], file["time"], file["grid"] = array, 1.0, array[0]


WRITERS = {
    "npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "npz": lambda path, array: np.savez(path, u=array),
    "h5": hdf5,
    "mat": lambda path, array: scipy.io.savemat(path, {path.stem: array}),
    "tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
}


@pytest.fixture
def files(tmp_path):
    for index, array in enumerate(X):
        np.save(tmp_path / f"u_{index}.npy", array)
    return [tmp_path / f"u_{index}.npy" for index in range(len(X))]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_pattern_is_stacked_in_the_order_of_its_numbers(tmp_path, kind):
    for index, array in enumerate(X):
        WRITERS[kind](tmp_path / f"u_{index}.{kind}", array)
    assert_array_equal(ta.read_tensor(tmp_path / f"u_*.{kind}"), X)
    lazy = ta.read_tensor(str(tmp_path / "u_*"), lazy=True)
    for index in 3, np.s_[2:9:3, ..., ::-2], np.s_[-1, 4], np.s_[5:5]:
        assert_array_equal(lazy[index], X[index])
    assert tb.true_error(X, *ta.tucker(lazy, 2, memory="1MB")) < 1e-12


@pytest.mark.parametrize(
    "names",
    [["t0.25", "t0.5", "t1", "t10.0"], ["z_-10", "z_-2", "z_1"], ["a-2", "a-10"],
     ["t5.0e-03", "t1.0e-02"], ["2024.1.9", "2024.1.10", "2024.2.1", "2024.10.1"]],
)  # fmt: skip
def test_numbers_of_any_kind_sort_as_numbers(tmp_path, names):
    for index, name in enumerate(names):
        np.save(tmp_path / f"{name}.npy", np.full(3, index))
    assert_array_equal(ta.read_tensor(tmp_path / "*.npy")[:, 0], range(len(names)))


def test_a_list_keeps_its_order_and_one_that_was_sorted_as_text_is_pointed_out(files):
    assert_array_equal(ta.read_tensor(files[::-1]), X[::-1])
    with pytest.warns(UserWarning, match="10 before 2"):
        assert_array_equal(ta.read_tensor(sorted(files))[2], X[10])


@pytest.mark.parametrize(("other", "words"), [(X[0, 1:], "shape"), (X[0].astype("f4"), "dtype")])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_file_that_differs_is_refused_by_its_name(files, other, words, lazy):
    np.save(files[7], other)
    with pytest.raises(ValueError, match=f"u_7.npy has {words}"):
        ta.read_tensor(files, lazy=lazy)


def test_sparse_files_give_a_sparse_tensor(tmp_path):
    for index in 1, 2:
        (tmp_path / f"{index}.tns").write_text(f"1 1 {index}\n2 3 5\n")
    expected = [[[1, 0, 0], [0, 0, 5]], [[2, 0, 0], [0, 0, 5]]]
    assert_array_equal(ta.read_tensor(tmp_path / "*.tns").to_tensor(), expected)
    with pytest.raises(FileNotFoundError, match="No file matches"):
        ta.read_tensor(tmp_path / "*.npy")


def test_the_commands_take_a_pattern_or_what_a_shell_makes_of_it(files, tmp_path, capsys):
    out, pattern = str(tmp_path / "out.npz"), str(tmp_path / "u_*.npy")
    for names in [pattern], sorted(map(str, files)):
        assert not main(
            ["compress", *names, "-o", out, "--rank", "2", "--force", "--memory", "1MB"]
        )
        assert tb.true_error(X, *ta.load(out)) < 1e-12
    assert not main(["info", pattern])
    assert "12x9x8x7" in capsys.readouterr().out
    assert main(["compress", pattern, "-o", str(files[3]), "--rank", "2", "--force"]) == 4


@pytest.mark.skipif(os.name != "posix", reason="it sets a limit of the process")
def test_there_may_be_more_files_than_can_be_open(tmp_path):
    for index in range(100):
        hdf5(tmp_path / f"{index}.h5", X[index % 12])
    code = "import resource as r, tuckeralt as ta; r.setrlimit(r.RLIMIT_NOFILE, (40, 40))"
    code += "; print(ta.tucker(ta.read_tensor('*.h5', lazy=True), error=1e-6, memory='2MB').rank)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == "(2, 2, 2, 2)\n"


@pytest.mark.parametrize("kind", ["pattern", "maps", "dask"])
def test_a_stack_keeps_to_the_budget(tmp_path, kind):
    tensor = tb.low_rank((60, 40, 40, 40), (3, 3, 3, 3), noise=1e-4)
    for index, array in enumerate(tensor):
        np.save(tmp_path / f"{index}.npy", array)
    paths = [tmp_path / f"{index}.npy" for index in range(60)]
    source = {
        "pattern": lambda: ta.read_tensor(paths, lazy=True),
        "maps": lambda: [np.load(path, mmap_mode="r") for path in paths],
        "dask": lambda: da.stack(
            [da.from_delayed(dask.delayed(np.load)(p), (40,) * 3, float) for p in paths]
        ),
    }[kind]()
    results = []
    assert tb.peak_bytes(lambda: results.append(ta.tucker(source, 3, memory="8MB"))) < 8e6
    assert results[0].relative_error == pytest.approx(ta.tucker(tensor, 3).relative_error, 1e-4)


def test_a_stack_keeps_its_files_when_the_working_directory_changes(files, monkeypatch):
    monkeypatch.chdir(folder := files[0].parent)
    stack = ta.read_tensor("u_*.npy", lazy=True)
    (folder / "other").mkdir()
    monkeypatch.chdir(folder / "other")
    np.save("u_0.npy", 2 * X[0])
    assert_array_equal(stack[0], X[0])


@pytest.mark.parametrize(
    ("names", "why"), [(["t-1.0", "t0.5"], "minus sign"), (["r1.1", "r1.10"], "are equal")]
)
def test_names_that_leave_the_order_in_doubt_are_reported(tmp_path, names, why):
    for name in names:
        np.save(tmp_path / f"{name}.npy", X[0])
    with pytest.warns(UserWarning, match=why):
        ta.read_tensor(tmp_path / "*.npy")


def test_the_order_of_glob_is_reported(files, monkeypatch):
    listed = [*files[5:], *files[:5]]
    monkeypatch.setattr(type(files[0]), "iterdir", lambda _: iter(listed))
    with pytest.warns(UserWarning, match="arbitrary order"):
        assert_array_equal(ta.read_tensor(listed), np.roll(X, -5, 0))


def test_a_compressed_file_is_decoded_once_for_all_its_slabs(tmp_path, monkeypatch):
    for index in range(2):
        np.savez_compressed(tmp_path / f"u_{index}.npz", u=X[index])
    stack, reads, member = ta.read_tensor(tmp_path / "u_*.npz", lazy=True), [], npy.member
    monkeypatch.setattr(npy, "member", lambda *given: reads.append(1) or member(*given))
    for index in np.ndindex(2, 9):
        stack[index][:] = 0
        assert_array_equal(stack[index], X[index])
    assert len(reads) == 2


def test_a_view_of_a_map_gives_its_pages_back_and_a_private_map_is_refused(files):
    assert shared_map(np.asarray(np.load(files[0], mmap_mode="r"))[1:].T) is not None
    with pytest.raises(ValueError, match="item 0 is a copy-on-write map"):
        ta.tucker([np.load(path, mmap_mode="c") for path in files], 2, memory="1MB")


@pytest.mark.filterwarnings("error")
def test_a_short_list_may_be_in_its_folders_order_by_chance(files, monkeypatch):
    listed = [files[2], files[0], files[1]]
    monkeypatch.setattr(type(files[0]), "iterdir", lambda _: iter(listed))
    assert_array_equal(ta.read_tensor(listed), X[[2, 0, 1]])
    with pytest.warns(UserWarning, match="arbitrary order"):
        ta.read_tensor(iter(listed))
