"""TIFF stacks and ENVI cubes that are cut short, compressed, or lack a part of their header."""

import logging
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import spectral.io.envi
import tifffile
from numpy.testing import assert_array_equal

import tuckeralt as ta

STACK = np.random.default_rng(0).integers(0, 256, (5, 16, 18), np.uint8)


@pytest.fixture
def no_logging():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.usefixtures("no_logging")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"metadata": None, "compression": "lzw", "rowsperstrip": 4},
        {"metadata": None, "bigtiff": True, "tile": (16, 16)},
        {"compression": "jpeg"},
        {"truncate": True},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"append": True},
    ],
    ids=str,
)
def test_a_truncated_tiff_is_refused_though_nothing_is_logged(tmp_path, options):
    path = tmp_path / "x.tif"
    for part in STACK if "append" in options else [STACK]:
        tifffile.imwrite(path, part, photometric="minisblack", **options)
    whole, expected = path.read_bytes(), ta.read_tensor(path)
    assert expected.shape == STACK.shape
    for length in range(8, len(whole), 53):
        path.write_bytes(whole[:length])
        try:
            found = ta.read_tensor(path)
        except ValueError as error:
            assert "truncated" in str(error)  # noqa: PT017
        else:  # only metadata was lost
            assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("codec", ["lzw", "zstd", "jpeg", "packbits"])
def test_a_compressed_tiff(tmp_path, codec):
    tifffile.imwrite(path := tmp_path / "x.tif", STACK, compression=codec)
    expected = tifffile.imread(path) if codec == "jpeg" else STACK
    assert_array_equal(ta.read_tensor(path), expected)
    assert_array_equal(ta.read_tensor(path, lazy=True)[1:3, 0:16, 0:9], expected[1:3, :, :9])


def test_the_tiff_extra_brings_the_codecs_and_is_named_if_they_are_absent(tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "imagecodecs" in str(project["optional-dependencies"]["tiff"])
    for codec in "lzw", "zstd", "jpeg":
        tifffile.imwrite(tmp_path / f"{codec}.tif", STACK, compression=codec)
    code = """
import sys
sys.modules["imagecodecs"] = sys.modules["compression.zstd"] = None
import tuckeralt
for path in sys.argv[1:]:
    try:
        tuckeralt.read_tensor(path)
    except ImportError as error:
        print(error)"""
    output = subprocess.check_output([sys.executable, "-c", code, *tmp_path.iterdir()], text=True)
    assert output.count("tuckeralt[tiff]") == 3


@pytest.fixture
def header(tmp_path):
    spectral.io.envi.save_image(str(tmp_path / "x.hdr"), STACK * np.uint16(3), byteorder=0)
    return tmp_path / "x.hdr"


@pytest.mark.parametrize("suffix", [".hdr", ".img"])
def test_envi_with_no_byte_order_is_little_endian(header, suffix):
    header.write_text(header.read_text().replace("byte order = 0\n", ""))
    with pytest.warns(UserWarning, match="little-endian"):
        assert_array_equal(ta.read_tensor(header.with_suffix(suffix)), STACK * np.uint16(3))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig"])
def test_an_envi_header_as_a_camera_writes_it(header, encoding):
    notes = "; bands = 1\nDescription = {in µm,\n  lines = 2}\nmajor frame offsets = {0, 0}\n"
    text = header.read_text().replace("byte order", "Byte Order ") + notes
    header.write_text(text, encoding, newline="\r\n")
    assert_array_equal(ta.read_tensor(header), STACK * np.uint16(3))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("order = 0", "order = 2", "byte order"),
        ("type = 12", "type = 7", "data type"),
        ("bands", "", "bands"),
    ],
)
def test_a_wrong_envi_header(header, old, new, words):
    header.write_text(header.read_text().replace(old, new))
    with pytest.raises(ValueError, match=words):
        ta.read_tensor(header)


def test_an_envi_spectral_library(tmp_path):
    spectral.io.envi.SpectralLibrary(STACK[0].astype("f4")).save(str(tmp_path / "x"))
    assert_array_equal(ta.read_tensor(tmp_path / "x.hdr"), STACK[0])
