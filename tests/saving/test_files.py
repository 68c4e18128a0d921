"""Saved results, and reading other people's files."""

import gzip
import os
import pickle
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numcodecs
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta

from .. import textbook as tb

X = tb.gaussian((6, 7, 8))
VERSION_1 = Path(__file__).parents[1] / "released" / "fixtures" / "result-v1.npz"


def test_a_version_1_file_opens_for_good():
    result = ta.load(VERSION_1)  # hooi(1 / (i + j + k) · e^{ik}, (3, 2), modes=(2, 0)), indices 1…6
    tensor = tb.hilbert(6) * np.exp(1j * np.arange(1, 7))
    assert (result.shape, result.modes, result.rank) == ((6, 6, 6), (2, 0), (3, 2))
    assert (result.converged, result.sweeps, result.passes) == (True, 2, 4)
    assert result.relative_error == pytest.approx(tb.true_error(tensor, *result, (2, 0)))
    assert result.history.objective[-1] == pytest.approx(np.linalg.norm(result.core) ** 2)


def test_plain_numpy_reads_a_result_under_any_name(tmp_path):
    result = ta.hosvd(X, 2)
    result.save(tmp_path / "no ending")
    with np.load(tmp_path / "no ending", allow_pickle=False) as file:
        assert_array_equal(file["factor_1"], result.factors[1])
        assert file["tuckeralt_version"] == 1


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result.npz"
    path.write_bytes(b"old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ta.hosvd(X, 2).save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tuckeralt_version": 4}, "version 4.*upgrade"),
        ({"tuckeralt_version": 3, "limits": [2.0, 1.0]}, "not the range"),
        ({"tuckeralt_version": None}, "not a result"),
        ({"factor_1": None}, "damaged.*factor_1"),
        ({"modes": [0, 0]}, "damaged.*modes"),
        ({"factor_0": np.ones((6, 5), complex)}, "damaged.*mode 2"),
        ({"core": np.array([{}])}, "damaged.*pickled"),
    ],
)
def test_a_bad_result_file(tmp_path, change, words):
    with np.load(VERSION_1) as file:
        np.savez(
            tmp_path / "bad.npz", **{k: v for k, v in {**file, **change}.items() if v is not None}
        )
    with pytest.raises(ValueError, match=f"bad.npz.*{words}"):
        ta.load(tmp_path / "bad.npz")


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    whole, good, path = VERSION_1.read_bytes(), ta.load(VERSION_1), tmp_path / "bad.npz"
    for at in range(0, len(whole), 7):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            try:
                result = ta.load(path)
            except ValueError as error:
                assert "bad.npz" in str(error)  # noqa: PT017
            else:
                assert_array_equal(result.to_tensor(), good.to_tensor())


def write_npy(path):
    with path.open("wb") as file:
        np.save(file, np.asfortranarray(X).astype(">f8"))


def write_npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, x=X, axis=np.arange(6), table=np.eye(3), notes=np.array([{}]))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/x", data=X, chunks=(2, 7, 8), compression="gzip")
        file["title"] = "a run"


def write_netcdf(path, kind="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in zip("abc", X.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("x", "i4", tuple("abc"), fill_value=-(2**31) + 5)
        variable.scale_factor, variable.add_offset = 1e-8, 2.0
        variable[:] = X


def write_nifti(path):
    image = nibabel.Nifti1Image(X + 0, np.eye(4), dtype=np.int32)  # stored with a slope
    path.write_bytes((gzip.compress if path.suffix.lower() == ".gz" else bytes)(image.to_bytes()))


WRITERS = {
    "NPY": write_npy,
    "npz": write_npz,
    "MAT": lambda path: scipy.io.savemat(
        path, {"run": {"x": X}, "s": scipy.sparse.eye(3), "n": 3}, appendmat=False
    ),
    "h5": write_hdf5,
    "NC": write_netcdf,
    "cdf": lambda path: write_netcdf(path, "NETCDF3_CLASSIC"),
    "NII": write_nifti,
    "NII.GZ": write_nifti,
    "zarr": lambda path: zarr.open_group(path).create_array("run/x", data=X),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"mesure été 测量.{ending}")
    assert_allclose(ta.read_tensor(path), X, atol=1e-7)
    if ending in ("npz", "MAT"):
        with pytest.raises(ValueError, match="cannot be read in slabs"):
            ta.read_tensor(path, lazy=True)
    else:
        streamed = ta.hosvd(ta.read_tensor(path, lazy=True), 2, memory="200kB")
        assert_allclose(streamed.core, ta.hosvd(X, 2).core, atol=1e-5)


@pytest.mark.parametrize("ending", sorted(WRITERS.keys() - {"zarr"}))
@pytest.mark.parametrize("kept", [0, 20, 0.5, -40])
def test_a_truncated_file(tmp_path, ending, kept):
    WRITERS[ending](path := tmp_path / f"cut.{ending}")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2 if kept == 0.5 else kept])
    with pytest.raises(ValueError, match=f"cut.{ending}"):
        ta.read_tensor(path)


def test_fill_values_become_nan(tmp_path):
    write_netcdf(path := tmp_path / "x.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["x"][1, 2, 3] = np.ma.masked
    assert np.argwhere(np.isnan(ta.read_tensor(path))).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(("dtype", "order"), [("<f4", "C"), (">f8", "F")])
def test_raw_binary(tmp_path, dtype, order):
    (path := tmp_path / "x.raw").write_bytes(X.astype(dtype).tobytes(order))
    assert_allclose(ta.read_tensor(path, shape=X.shape, dtype=dtype, order=order), X, 1e-6)
    with pytest.raises(ValueError, match=r"x.raw.*bytes, but shape \(6, 7, 7\)"):
        ta.read_tensor(path, shape=(6, 7, 7), dtype=dtype)
    with pytest.raises(ValueError, match="--shape"):
        ta.read_tensor(path)


def test_several_tensors_are_listed(tmp_path):
    np.savez(path := tmp_path / "two.npz", a=X, b=2 * X)
    with pytest.raises(ValueError, match=r"--var.*\n.*a \(6x7x8, float64\)\n.*b "):
        ta.read_tensor(path)
    assert_array_equal(ta.read_tensor(path, "b"), 2 * X)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", X.astype(object))
    np.savez(tmp_path / "b.npz", x=X.astype(object))
    (tmp_path / "c.pkl").write_bytes(pickle.dumps(X))
    zarr.create_array(
        tmp_path / "d.zarr", data=X, zarr_format=2, compressors=None, filters=[numcodecs.Pickle()]
    )
    for name in "load", "loads":
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*pickle"):
            ta.read_tensor(path)


def test_a_header_that_claims_too_much(tmp_path):
    huge = (10**5,) * 3
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": huge}
        )
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("x", huge, "f8", chunks=(8, 8, 8))
    zarr.create_array(tmp_path / "c.zarr", shape=huge, dtype="f8", chunks=(8, 8, 8))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*(claims|of memory)"):
            ta.read_tensor(path)


def test_real_matlab_files(data):
    assert ta.read_tensor(data / "v73_arrays.mat").tolist() == [[[1, 1], [3, 2]], [[4, 3], [2, 4]]]
    row = ta.read_tensor(data / "v73_complex.mat")
    assert (row.shape, row.dtype, row[0, 2]) == ((1, 7), complex, 1 + 1j)
    assert ta.read_tensor(data / "aminoacids.mat").shape == (5, 201, 61)
    expected = scipy.io.loadmat(data / "big_endian_complex.mat")["a1"]
    assert_array_equal(ta.read_tensor(data / "big_endian_complex.mat", "a1"), expected)


def test_a_file_given_to_the_wrong_call_is_pointed_to_the_right_one(tmp_path):
    ta.tucker(np.ones((4, 5, 6)), 2).save(path := tmp_path / "result.npz")
    with pytest.warns(UserWarning, match="is a saved result"):
        ta.read_tensor(path)
    with pytest.raises(TypeError, match="call read_tensor"):
        ta.tucker(path, 2)
