"""Files that declare which values are missing, how they are scaled, and how they are compressed."""

import gzip
import json
import subprocess
import sys
import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import spectral.io.envi
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its valid range")
SCENE = np.einsum("i,j,k", np.arange(1, 13), np.arange(1, 12), np.arange(1, 6))
BORDER = np.zeros(SCENE.shape, bool)
BORDER[np.add.outer(np.arange(12), np.arange(11)) < 3] = True
TEXT = {"capture_output": True, "text": True}
EXPECTED = np.where(BORDER, np.nan, SCENE)


def envi(folder, cube, **fields):
    spectral.io.envi.save_image(str(path := folder / "x.hdr"), cube, metadata=fields)
    return path


def geotiff(folder, cube, fill):
    tag = 42113, "s", 0, str(fill), True
    options = {"photometric": "minisblack", "planarconfig": "contig", "extratags": [tag]}
    tifffile.imwrite(path := folder / "x.tif", cube, **options)
    return path


def hdf5(folder, cube, **attributes):
    with h5py.File(path := folder / "x.h5", "w") as file:
        file.create_dataset("x", data=cube).attrs.update(attributes)
    return path


WRITERS = {
    "ENVI": lambda folder, cube, fill: envi(folder, cube, **{"data ignore value": fill}),
    "GeoTIFF": geotiff,
    "_FillValue": lambda folder, cube, fill: hdf5(folder, cube, _FillValue=fill),
    "missing_value": lambda folder, cube, fill: hdf5(folder, cube, missing_value=[fill, -1]),
    "valid_min": lambda folder, cube, _: hdf5(folder, cube, valid_min=1),
    "valid_range": lambda folder, cube, _: hdf5(folder, cube, valid_range=[1, SCENE.max()]),
}


@pytest.mark.parametrize(("dtype", "fill"), [("i2", -9999), ("f4", -9999.9), ("f4", -3.40282e38)])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_declared_value_is_missing(tmp_path, kind, dtype, fill):
    stored = np.finfo("f4").min if fill < -1e38 else fill
    path = WRITERS[kind](tmp_path, np.where(BORDER, stored, SCENE).astype(dtype), fill)
    assert_array_equal(ta.read_tensor(path), EXPECTED)
    assert_array_equal(ta.read_tensor(path, lazy=True)[:2, 1:4, :], EXPECTED[:2, 1:4])


@pytest.mark.parametrize("kind", WRITERS)
def test_integers_with_no_missing_entry_stay_integers(tmp_path, kind):
    tensor = ta.read_tensor(WRITERS[kind](tmp_path, SCENE.astype("i2"), -9999))
    assert (tensor.dtype, tensor.tolist()) == (np.int16, SCENE.tolist())


@pytest.mark.parametrize("kind", ["ENVI", "GeoTIFF", "_FillValue"])
def test_the_commands_count_them_and_fit_the_rest(tmp_path, capsys, kind):
    path = str(WRITERS[kind](tmp_path, np.where(BORDER, -9999, SCENE).astype("i2"), -9999))
    compress = ["compress", path, "-o", str(out := tmp_path / "out"), "--json"]
    assert main(["info", path]) == 0
    assert "30 missing" in capsys.readouterr().out
    assert main([*compress, "--rank", "1"]) == 3
    assert "at 30 of its 660 entries" in capsys.readouterr().err
    assert main([*compress, "--rank", "1", "--missing"]) == 0
    assert json.loads(capsys.readouterr().out)["missing_entries"] == 30
    assert_allclose(ta.load(out).to_tensor(), SCENE, rtol=1e-3)
    assert main([*compress, "--pack", "--max-error", "1", "--missing", "--force"]) == 0
    assert_allclose(ta.load(out).to_tensor(), EXPECTED, atol=1)


@pytest.mark.parametrize(
    "attributes",
    [{"valid_max": 300}, {"valid_range": [5, 300]}, {"valid_min": 5, "scale_factor": 0.5}],
)
def test_netcdf_is_read_as_its_own_library_reads_it(tmp_path, attributes):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        names = [file.createDimension(*pair).name for pair in zip("ijk", SCENE.shape, strict=True)]
        (variable := file.createVariable("x", "i2", names))[:] = SCENE
        variable.setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        expected = file["x"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    assert_array_equal(ta.read_tensor(path), expected)


def test_marks_at_the_ends_of_a_dtypes_range(tmp_path):
    lowest = np.where(BORDER, np.finfo(float).min, SCENE)
    assert_array_equal(
        ta.read_tensor(geotiff(tmp_path, lowest, "-1.79769313486232e+308")), EXPECTED
    )
    path = hdf5(tmp_path, np.where(BORDER, 65535, SCENE).astype("u2"), _FillValue=np.int16(-1))
    assert_array_equal(ta.read_tensor(path), EXPECTED)
    stored = np.array([[3, 200], [250, 255]], "u1").view("i1")
    path = hdf5(tmp_path, stored, _Unsigned="true", valid_range=np.array([0, -6], "i1"))
    assert_array_equal(ta.read_tensor(path), [[3, 200], [250, np.nan]])


@pytest.mark.parametrize(("dtype", "fill"), [("f4", "-3.4028234663852886e+38"), ("i2", "-9999.0")])
def test_a_tile_that_a_geotiff_omits_is_missing(tmp_path, dtype, fill):
    options = {"shape": (16, 32), "dtype": dtype, "tile": (16, 16)}
    tiles, tag = iter([np.ones((16, 16), dtype), None]), (42113, "s", 0, fill, True)
    tifffile.imwrite(tmp_path / "x.tif", tiles, **options, extratags=[tag])
    assert_array_equal(ta.read_tensor(tmp_path / "x.tif")[0], [1] * 16 + [np.nan] * 16)


def test_streamed_counts_keep_their_range_when_packed(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3, (20, 20, 20)).astype("u2")
    stored = ta.read_tensor(hdf5(tmp_path, counts, _FillValue=65535), lazy=True)
    assert ta.pack(stored, tmp_path / "x", error=0.3).to_tensor().min() == 0


def test_envi_gains_offsets_and_compression_are_applied(tmp_path):
    gains, offsets = [0.5, 2, 1, 3, 0.25], [0, -1, 10, 2, 0]
    fields = {"data gain values": gains, "data offset values": offsets, "data ignore value": 0}
    path = envi(tmp_path, np.where(BORDER, 0, SCENE).astype("u2"), **fields)
    assert_allclose(ta.read_tensor(path), EXPECTED * gains + offsets)
    data = path.with_suffix(".img")
    data.write_bytes(gzip.compress(data.read_bytes()))
    path.write_text(path.read_text() + "file compression = 1\n")
    assert_allclose(ta.read_tensor(path), EXPECTED * gains + offsets)
    path.write_text(path.read_text() + "data gain values = {1, 2}\n")
    with pytest.raises(ValueError, match="data gain values must be 5 numbers"):
        ta.read_tensor(path)


def test_the_usual_hdf5_filters_are_read_and_a_missing_one_is_named(tmp_path):
    """Each step has a process of its own, since filters are registered once."""

    def python(program):
        return subprocess.run([sys.executable, "-c", program], cwd=tmp_path, **TEXT)

    def run(setup):
        read = "print([ta.read_tensor('x.h5', name).sum().item() for name in 'dcba'])"
        return python(f"import os, sys; {setup}; import tuckeralt as ta; {read}")

    python(
        "import os; os.environ.pop('HDF5_PLUGIN_PATH', 0); import h5py, numpy, hdf5plugin as p\n"
        "with h5py.File('x.h5', 'w') as file:\n"
        "    for name, kind in zip('abcd', [p.Blosc, p.Bitshuffle, p.LZ4, p.Zstd]):\n"
        "        file.create_dataset(name, data=numpy.ones((20, 20, 20)), **kind())"
    )
    assert run("pass").stdout.strip() == str([8000.0] * 4)
    refusal = run("sys.modules['hdf5plugin'] = None").stderr
    assert "compressed with the HDF5 filter 320" in refusal
    assert "tuckeralt[hdf5]" in refusal


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["ENVI", "GeoTIFF", "_FillValue"])
@pytest.mark.parametrize("declared", ["-3.40282306073709653e+38", "-3.40282e+38"])
def test_a_huge_fill_matches_however_it_was_rounded(tmp_path, kind, dtype, declared):
    cube = np.where(BORDER, -3.40282306073709653e38, SCENE).astype(dtype)
    assert_array_equal(ta.read_tensor(WRITERS[kind](tmp_path, cube, float(declared))), EXPECTED)


def netcdf(folder, stored, **attributes):
    with netCDF4.Dataset(path := folder / "x.nc", "w") as file:
        names = [file.createDimension(*pair).name for pair in zip("ij", stored.shape, strict=True)]
        (variable := file.createVariable("x", stored.dtype, names))[:] = stored
        variable.setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (
            np.uint16([[0, 7500], [15000, 9]]),
            {"scale_factor": 0.02, "valid_range": [7500.0, 65535]},
        ),
        (
            np.int16([[32767, -100], [16000, 5]]),
            {"scale_factor": 1e-4, "valid_range": [-100.0, 16e3]},
        ),
        (np.int8([[-56, 100], [-1, 0]]), {"valid_range": np.int16([0, 255])}),
    ],
)
def test_a_valid_range_is_of_the_packed_values_as_in_netcdf4(tmp_path, stored, attributes):
    path = netcdf(tmp_path, stored, **attributes)
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        expected = file["x"][:].astype(float).filled(np.nan)
    with pytest.warns(UserWarning, match="outside its valid range"):
        assert_allclose(ta.read_tensor(path), expected)


def test_a_range_that_would_leave_nothing_is_in_the_unpacked_units(tmp_path):
    stored = np.uint16([[14000, 20000], [15000, 20000]])
    path = netcdf(tmp_path, stored, scale_factor=0.02, valid_range=[150.0, 350.0])
    with pytest.warns(UserWarning, match="unpacked units"):
        assert_allclose(ta.read_tensor(path), [[280, np.nan], [300, np.nan]])
    assert_allclose(ta.read_tensor(path, lazy=True)[:, :1], [[280], [300]])


@pytest.mark.parametrize("version", [2, 3])
def test_the_stale_range_of_anomalies(tmp_path, version):
    field = xr.DataArray(1.0 * SCENE, name="t", attrs={"valid_range": [0.0, 999.0]})
    anomalies = field.copy(data=SCENE - SCENE.mean(0))
    anomalies.to_zarr(tmp_path / "x.zarr", zarr_format=version, consolidated=False)
    assert_array_equal(ta.read_tensor(tmp_path / "x.zarr"), anomalies)
    anomalies.to_netcdf(tmp_path / "x.nc")
    with pytest.warns(UserWarning, match="0 to 999, that no fill value marks"):
        ta.read_tensor(tmp_path / "x.nc")


@pytest.mark.filterwarnings("error")
def test_a_range_that_only_repeats_the_fill_is_silent(tmp_path):
    path = hdf5(tmp_path, np.where(BORDER, -9, SCENE), _FillValue=-9, valid_min=0)
    assert_array_equal(ta.read_tensor(path), EXPECTED)
