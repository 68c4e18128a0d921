"""Files as their owners write them. The format's own library says what is right."""

import gzip
import shutil
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import spectral.io.envi
import tifffile
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

from .. import textbook as tb

X = tb.gaussian((6, 7, 8))
COUNTS = (1000 * abs(X)).astype("u2")


def check(path, expected, streams=True, **options):
    assert_array_equal(ta.read_tensor(path, **options), expected)
    if streams:
        lazy, part = ta.read_tensor(path, lazy=True, **options), (slice(1, 2),) * expected.ndim
        assert_array_equal(lazy[part], expected[part])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -999},
        {"dtype": "uint8", "scale_factor": 0.5, "add_offset": 250, "_FillValue": 0},
        {"dtype": "int32", "missing_value": -1},
        {"dtype": "float32", "_FillValue": 1e20},
        {},
    ],
)
def test_zarr_that_xarray_packed(tmp_path, version, encoding):
    field = xarray.DataArray(np.where(X > 1, np.nan, 290 + 5 * X), name="t")
    with warnings.catch_warnings(action="ignore"):
        field.to_zarr(path := tmp_path / "x.zarr", zarr_format=version, encoding={"t": encoding})
        expected = xarray.open_zarr(path, chunks=None).t.values
    assert np.isnan(expected).any()
    check(path, expected)


@pytest.mark.parametrize("name", ["minc1_4d", "minc1_1_scale", "minc1-no-att", "minc2_4d", "small"])
def test_minc_is_scaled(tmp_path, name):
    original = Path(nibabel.__file__).parent / "tests" / "data" / f"{name}.mnc"
    check(shutil.copy(original, tmp_path / "scan"), np.asarray(nibabel.load(original).dataobj))


def climate(path):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"time": 1, "y": 7, "x": 8, "corner": 4}.items():
            file.createDimension(name, size)
        file.createVariable("lat", "f8", ("y", "x")).bounds = "edges"
        file.createVariable("edges", "f8", ("y", "x", "corner"))[:] = 1
        field = file.createVariable("tos", "i2", ("time", "y", "x"), fill_value=-32767, zlib=True)
        field.coordinates, field.scale_factor = "lat", np.float32(0.01)
        field[:] = np.ma.masked_greater(X[:1], 1)
    return path


def test_a_field_beats_its_grid_and_reads_quietly(tmp_path):
    with warnings.catch_warnings(action="error"):
        field = ta.read_tensor(climate(tmp_path / "x.nc"))
    assert_allclose(field, np.where(X[:1] > 1, np.nan, X[:1]), atol=0.006)


def test_threads_read_netcdf_at_once(tmp_path):
    code = f"""
import concurrent.futures as futures, tuckeralt as ta
def read(i):
    return ta.read_tensor({str(climate(tmp_path / "x.nc"))!r}, lazy=i % 2)[0:1, 0:7, 0:8].size
print(sum(futures.ThreadPoolExecutor(4).map(read, range(400))))"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) == 400 * 56


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def test_a_mat_file_with_objects_beside_the_tensor(tmp_path, capsys):
    scipy.io.savemat(path := tmp_path / "x.mat", {"x": X})
    flags = [element(6, struct.pack("<II", kind, 0)) for kind in (17, 13)]
    inner = (
        flags[1] + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    )
    names = (b"".join(element(1, word) for word in (n, b"MCOS", n)) for n in (b"string", b"table"))
    objects = b"".join(element(14, flags[0] + name + element(14, inner)) for name in names)
    handles = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / "parabola.mat"
    path.write_bytes(path.read_bytes() + objects + handles.read_bytes()[128:])
    check(path, X, streams=False)
    assert main(["info", str(path)]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert listed == ["x", "string", "table", "parabola"]


def test_a_sparse_matlab_matrix_is_read_as_one(tmp_path):
    with h5py.File(path := tmp_path / "x.mat", "w", userblock_size=512) as file:
        matrix = file.create_group("s")
        matrix.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=5)
        matrix.update(data=[1.0], ir=[0], jc=[0, 1, 1, 1])
        file["text"] = np.zeros((1, 6), "u4")
        file["text"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")
    assert_array_equal(ta.read_tensor(path).to_tensor(), np.outer(np.eye(5)[0], np.eye(3)[0]))
    matrix = scipy.sparse.random_array((6, 4), density=0.3, rng=0, format="csc")
    scipy.io.savemat(path, {"s": matrix})
    assert_array_equal(ta.read_tensor(path).to_tensor(), matrix.toarray())


def test_hdf5_links(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["run/x"], file["alias"] = X, h5py.SoftLink("/run/x")
        file["run/loop"], file["self"] = h5py.SoftLink("/run"), h5py.SoftLink("/self")
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry"] = h5py.ExternalLink("data.h5", "/run")
        file["lost"] = h5py.ExternalLink("gone.h5", "/x")
    check(tmp_path / "data.h5", X)
    check(tmp_path / "data.h5", X, var="alias")
    check(tmp_path / "master.h5", X)
    with pytest.raises(ValueError, match=r"link to gone\.h5"):
        ta.read_tensor(tmp_path / "master.h5", "lost")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("order", [0, 1])
def test_envi(tmp_path, interleave, order):
    header, data = tmp_path / "cube.hdr", tmp_path / "cube.img"
    spectral.io.envi.save_image(str(header), COUNTS, interleave=interleave, byteorder=order)
    check(header, COUNTS)
    text = header.read_text().replace(interleave, interleave.title())
    header.write_text(text + "reflectance scale factor = 100\n")
    check(data, COUNTS.astype("f4") / 100)
    data.write_bytes(data.read_bytes()[:-2])
    with pytest.raises(ValueError, match="truncated"):
        ta.read_tensor(header)
    data.unlink()
    with pytest.raises(ValueError, match="data file is not beside it"):
        ta.read_tensor(header)


def test_bart(tmp_path):
    (tmp_path / "k.hdr").write_text("# Dimensions\n6 1 7 8 1 1 1 \n# Command\nphantom k\n")
    (tmp_path / "k.cfl").write_bytes((1j * X).astype("<c8").tobytes("F"))
    for name in "k.hdr", "k.cfl":
        check(tmp_path / name, (1j * X[:, None]).astype("c8"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib", "metadata": None},
        {"ome": True, "byteorder": ">"},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"bigtiff": True, "tile": (16, 16)},
    ],
)
def test_tiff(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "x.tif", np.stack([COUNTS, COUNTS + 1]), **options)
    check(path, tifffile.imread(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(ValueError, match=r"x\.tif"):
        ta.read_tensor(path)


def test_a_tiff_written_page_by_page(tmp_path):
    for page in COUNTS:
        tifffile.imwrite(tmp_path / "x.tif", page, append=True)
    check(tmp_path / "x.tif", COUNTS)


def test_a_torch_file_is_refused_for_what_it_is(tmp_path, capsys):
    torch.save(torch.ones(3, 3), path := tmp_path / "x.pt")
    assert main(["info", str(path)]) == 3
    assert "torch.save" in capsys.readouterr().err


@pytest.mark.parametrize(
    "opened", [lambda p: ta.read_tensor(p, lazy=True), lambda p: nibabel.load(p).dataobj]
)
def test_a_compressed_image_is_decompressed_once(tmp_path, monkeypatch, opened):
    """Each look at its header may fill a buffer too, which Python 3.14 has made large."""
    tensor = tb.low_rank((100, 80, 70), (3, 3, 3), noise=0.01)
    nibabel.save(nibabel.Nifti1Image(tensor, np.eye(4)), path := tmp_path / "x.nii.gz")
    sizes, read = [], gzip._GzipReader.read
    monkeypatch.setattr(gzip._GzipReader, "read", lambda *a: sizes.append(len(b := read(*a))) or b)
    result = ta.tucker(opened(path), 3, memory="2MB")
    assert tensor.nbytes <= sum(sizes) < 1.2 * tensor.nbytes
    assert result.relative_error == pytest.approx(ta.tucker(tensor, 3).relative_error)


def test_a_lazy_xarray_keeps_to_the_budget(tmp_path):
    tensor = tb.low_rank((120, 110, 100), (3, 3, 3), noise=0.001)
    xarray.DataArray(tensor, name="x").to_netcdf(tmp_path / "x.nc")

    def call():
        with xarray.open_dataarray(tmp_path / "x.nc") as lazy:
            return ta.tucker(lazy, 3, memory="3MB")

    assert tb.peak_bytes(call) < 3e6
    assert call().relative_error == pytest.approx(ta.tucker(tensor, 3).relative_error)


@pytest.mark.parametrize("region", ["...", "1,::-1", "1,2,3"])
def test_expand_writes_what_the_suffix_says(tmp_path, monkeypatch, region):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tuckeralt._cli.commands.SLAB_ENTRIES", 27)
    (result := ta.hosvd(X * 1j, 3)).save("r.npz")
    for name in "y.npy", "y.h5", "y.MAT":
        assert main(["expand", "r.npz", "-o", name, "--region", region]) == 0
    expected = eval(f"tb.expand(*result)[{region}]", {"tb": tb, "result": result})
    with h5py.File("y.h5") as file:
        for got in np.load("y.npy"), file["tensor"][()], scipy.io.loadmat("y.MAT")["tensor"]:
            assert_allclose(got.squeeze(), expected, atol=1e-12)
    for name in "y.nii.gz", "y.npz", "y.tif", "y.zarr":
        assert (main(["expand", "r.npz", "-o", name]), Path(name).exists()) == (4, False)
