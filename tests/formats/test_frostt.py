"""FROSTT's .tns text, as people save it."""

import gzip
import json

import numpy as np
import pytest

import tuckeralt as ta
from tuckeralt._cli import main

TEXT = "1 1 1 1.5\n2 3 1 -2\n2 3 4 1e-3\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.tns", TEXT.encode()),
        ("X.TNS", TEXT.replace("\n", "\r\n").replace(" ", "\t").encode("utf-8-sig")),
        ("x.tns", TEXT.replace("\n", "\r").encode("utf-16")),
        ("x.tns", f"# é\n\n% more\n{TEXT[:-1]}  # last\n \n\x1a".encode("latin-1")),
        ("x.Tns.GZ", gzip.compress(TEXT.encode("utf-8-sig"), mtime=0)),
        ("x.tns", b"1.0e0 1 1 1\n1 1 1 .5\n2 3 1 -2\n2 3 4 0.001"),
    ],
    ids=["plain", "windows", "utf-16", "comments", "gzip", "spellings"],
)
def test_it_is_read(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    tensor = ta.read_tensor(tmp_path / name)
    assert (tensor.shape, tensor.values.tolist()) == ((2, 3, 4), [1.5, -2, 0.001])
    assert tensor.coords.T.tolist() == [[0, 0, 0], [1, 2, 0], [1, 2, 3]]


@pytest.mark.parametrize(
    "line", ["1 -2 1 1", "1 1 1", "1 1 1 1 1", "1 1 1 nan", "1 1.5 1 1", "1 1 1 1,5"]
)
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "x.tns").write_text(f"# note\n{TEXT}\n{line}\n")
    with pytest.raises(ValueError, match=r"x\.tns: line 6 has"):
        ta.read_tensor(tmp_path / "x.tns")


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.tns").write_text(f"{TEXT}900000 900000 900000 7\n")
    assert main(["info", "x.tns", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["arrays"][0]["nnz"] == 4
    assert main(["compress", "x.tns", "-o", "r.npz", "--rank", "2"]) == 0
    assert ta.load("r.npz").at([[899_999]] * 3) == pytest.approx(np.array([7]))
    assert main(["plot", "r.npz", "-o", "r.png", "--original", "x.tns"]) == 0
    assert main(["expand", "r.npz", "-o", "x.npy"]) == 4
    assert "more than the disk has free" in capsys.readouterr().err
