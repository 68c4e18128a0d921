"""The command line."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt._cli import commands, compress, known_answers, main, parser, values

from .. import textbook as tb

X = tb.low_rank((12, 11, 10), (4, 3, 2), noise=0.05)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command beside x.npy and its result r.npz, and gives its code, output and errors."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    ta.tucker(X, (4, 3, 2)).save("r.npz")

    def call(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("flags", "call"),
    [
        ("--rank 4x3x2", lambda: ta.tucker(X, (4, 3, 2))),
        ("--error 60%", lambda: ta.tucker(X, error=0.6)),
        (
            "--rank 2,4 --modes -1,0 --method asi --tol 1e-4",
            lambda: ta.asi(X, (2, 4), modes=(2, 0), tol=1e-4),
        ),
        ("--rank 3 --method st-hosvd --backend torch", lambda: ta.hosvd(X, 3, sequential=True)),
        ("--rank 2 --restarts 3", lambda: ta.tucker(X, 2, restarts=3)),
        ("--rank 0.1 --memory 1MB", lambda: ta.tucker(X, 0.1)),
        ("--start r.npz --method hooi", lambda: ta.hooi(X, (4, 3, 2), init=ta.load("r.npz"))),
    ],
)
def test_compress_is_the_librarys_call(run, flags, call):
    code, out, _ = run(f"compress x.npy -o out.npz --json {flags}")
    facts, expected = json.loads(out), call()
    assert (code, facts["sweeps"], facts["rank"]) == (0, expected.sweeps, list(expected.rank))
    assert_allclose(ta.load("out.npz").to_tensor(), expected.to_tensor(), atol=1e-9)
    assert json.loads(run("info out.npz --json")[1]).items() <= facts.items()


def test_raw_input_with_missing_values(run):
    Path("x.raw").write_bytes(np.where(X > 0.2, np.nan, X).astype(">f4").tobytes("F"))
    line = "compress x.raw -o out.npz --rank 4,3,2 --shape 12x11x10 --dtype float32"
    line += " --byte-order big --order F"
    assert run(line)[::2] == (
        3,
        "tuckeralt: error: x in x.raw holds NaN at 40 of its 1,320 entries. "
        "If these are missing values, add --missing\n",
    )
    assert run(f"{line} --missing")[0] == 0
    expected = ta.tucker(X, (4, 3, 2), mask=X <= 0.2).relative_error
    assert ta.load("out.npz").relative_error == pytest.approx(expected, 1e-3)


def test_the_choice_of_an_array_is_said(run):
    np.savez("in.npz", cube=X, axis=np.arange(3))
    assert "taking cube (12x11x10, float64)" in run("compress in.npz -o out.npz --rank 2")[2]
    assert run("info in.npz")[1] == "cube (12x11x10, float64)\naxis (3, int64)\n"


@pytest.mark.parametrize(
    ("text", "region"),
    [
        ("...", np.s_[...]),
        ("0:10,:,5", np.s_[0:10, :, 5]),
        ("-5:,::-3", np.s_[-5:, ::-3]),
        ("1,2,3", np.s_[1, 2, 3]),
    ],
)
def test_expand_in_slabs(run, monkeypatch, text, region):
    monkeypatch.setattr(commands, "SLAB_ENTRIES", 27)
    assert run(f"expand r.npz -o y.npy --region {text}")[0] == 0
    assert_allclose(np.load("y.npy"), tb.expand(*ta.load("r.npz"))[region], atol=1e-12, strict=True)


def test_plot_and_demo_draw(run, monkeypatch):
    monkeypatch.setattr("tuckeralt._cli.demo.DEMO_RANK", (4, 4, 2))
    assert run("plot r.npz -o a.png")[0] == run("plot r.npz -o b.PNG --original x.npy")[0] == 0
    assert imread("b.PNG", "png").shape[0] == 2 * imread("a.png").shape[0]
    code, out, _ = run("demo --figure c.png")
    assert (code, out.count("(4, 4, 2)")) == (0, 4)
    assert imread("c.png").std() > 0.1


def test_backends_version_and_help(run):
    rows = json.loads(run("backends --json")[1])["backends"]
    assert rows[0]["available"]
    assert all(row["available"] or row["reason"] for row in rows)
    assert run("--version")[1] == f"tuckeralt {ta.__version__}\n"
    for name in "compress", "expand", "info", "plot", "backends", "demo":
        assert f"  tuckeralt {name} " in run(f"{name} --help")[1]


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("compress x.npy -o o", 2, "--rank or --error"),
        ("compress x.npy -o o --rank 2 --error 0.1", 2, "not allowed"),
        ("compress x.npy -o o --rank 2,,3", 2, "whole numbers"),
        ("compress x.npy -o o --rank 2,2,99", 2, "mode 2"),
        ("compress x.npy -o o --error 0.1 --method asi", 2, "needs --rank"),
        ("compress x.npy -o o --rank 2 --memory 1kB", 5, "x.npy: a memory budget"),
        ("compress x.npy -o o --rank 2 --memory 1GB --missing", 2, "--missing"),
        ("compress x.npy -o o --rank 2 --shape 2,2 --dtype float", 2, "width"),
        ("compress x.npy -o o --pack --max-error 1%", 2, "data's units"),
        ("compress x.npy -o o --pack --max-error 0,5", 2, "such as 0.05"),
        ("compress x.npy -o o --rank 2 --restarts 1.5", 2, "whole number"),
        ("compress x.npy -o o --rank 2 --restarts -1", 2, "restarts"),
        ("expand r.npz -o o --region 99", 2, "outside mode 0"),
        ("expand r.npz -o o --region 5:2", 2, "empty"),
        ("compress none.npy -o o --rank 2", 3, "none.npy: No such file"),
        ("compress r.npz -o o --rank 2", 3, "already a result"),
        ("expand x.npy -o o", 3, "not a result"),
        ("compress x.npy -o r.npz --rank 2", 4, "--force"),
        ("compress x.npy -o ./x.npy --rank 2 --force", 4, "input"),
        ("expand r.npz -o r.npz --force", 4, "input"),
        ("compress none.npy -o no/o --rank 2", 4, "no folder"),
        ("compress x.npy -o . --rank 2 --force", 4, "folder"),
        ("plot r.npz -o o.txt", 4, ".png"),
        ("compress x.npy -o o --rank 2 --device cuda:99", 5, "no back end"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_nothing(run, line, code, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    got, _, errors = run(line)
    assert (got, words in errors) == (code, True), errors
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_library_names_its_extra(run, monkeypatch):
    Path("x.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    monkeypatch.setitem(sys.modules, "h5py", None)
    code, _, errors = run("info x.h5")
    assert (code, "tuckeralt[hdf5]" in errors) == (5, True)


def test_ctrl_c_saves_a_finished_sweep(run, monkeypatch):
    original, handler = compress._Interruption.__call__, signal.getsignal(signal.SIGINT)

    def press(self, iterate):
        if iterate.sweeps == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return original(self, iterate)

    monkeypatch.setattr(compress._Interruption, "__call__", press)
    assert run("compress x.npy -o out.npz --rank 3 --tol 0")[0] == 130
    saved = ta.load("out.npz")
    assert (saved.sweeps, saved.converged, signal.getsignal(signal.SIGINT)) == (3, False, handler)
    assert saved.relative_error == pytest.approx(tb.true_error(X, *saved))


@pytest.mark.parametrize(
    "text",
    [
        "12,11,10",
        "12x11x10",
        "12, 11, 10",
        "(12, 11, 10)",
        " 12 × 11 × 10\r\n",
        "12X11X10",
        "１２，１１，１０",
        "\ufeff12\u00a011 10",
    ],
)
def test_ways_to_type_a_shape(text):
    assert values.integers(text) == (12, 11, 10)


def test_the_check_passes_here_and_catches_a_wrong_solver(run, monkeypatch):
    monkeypatch.setattr("tuckeralt._cli.backends._TARGETS", [("numpy", "cpu"), ("torch", "cpu")])
    monkeypatch.setattr(known_answers, "CASES", known_answers.CASES[:1])
    code, out, _ = run("backends --check --json")
    assert (code, len(json.loads(out)["checks"])) == (0, 2 * 4)
    monkeypatch.setattr("torch.linalg.eigh", lambda x: (x[..., 0].real, x))
    code, out, error = run("backends --check")
    assert (code, "WRONG" in out, "answers are wrong" in error) == (1, True, True)


def test_smaller_means_bytes(run):
    image = np.random.default_rng(0).integers(0, 256, (30, 30, 30), np.uint8)
    np.save("image.npy", image)
    _, out, errors = run("compress image.npy -o big.npz --rank 16")
    before, after = (Path(name).stat().st_size for name in ("image.npy", "big.npz"))
    assert ta.load("big.npz").compression_ratio > 4
    assert f"{after / before:.3g} times larger" in out
    assert "smaller" not in out
    assert "compression" not in out
    assert all(words in errors for words in ("warning", "--pack", "--precision single"))
    title = ta.plot.summary(ta.load("big.npz"), image).get_suptitle()
    assert title.endswith(f"{after:,} bytes, {after / image.size:.3g} times larger than the tensor")
    assert ta.plot.summary(ta.load("big.npz")).get_suptitle().endswith(f"{after:,} bytes")

    _, out, errors = run("compress image.npy -o small.npz --rank 16 --precision single --json")
    assert (errors, ta.load("small.npz").core.dtype) == ("", np.float32)
    assert json.loads(out)["size_ratio"] == before / Path("small.npz").stat().st_size > 1

    np.savez("two.npz", image=image, other=np.zeros(10**5))  # the other array is not compressed
    assert "times larger" in run("compress two.npz --var image -o out.npz --rank 16")[1]


@pytest.mark.parametrize("flags", ["", "--method asi", "--missing", "--memory 1MB"])
def test_precision(run, flags):
    np.save("single.npy", X.astype("f4"))
    for name, precision in ("x", "single"), ("single", "double"):
        run(f"compress {name}.npy -o {precision}.npz --rank 4,3,2 --precision {precision} {flags}")
        result = ta.load(f"{precision}.npz")
        assert result.core.dtype == precision
        assert result.relative_error == pytest.approx(ta.load("r.npz").relative_error, 1e-3)


def test_pasted_values_of_flags():
    flags = ["--precision", "\ufeffSingle ", "--restarts", "\ufeff3\r", "--max-error", "\u00a05E−2"]
    options = parser.build().parse_args(["compress", "x", "-o", "y", *flags])
    assert (options.precision, options.restarts, options.max_error) == ("single", 3, 0.05)


@pytest.mark.filterwarnings("ignore::tuckeralt.ConvergenceWarning")
def test_restarts_of_a_non_negative_fit(run):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr,lr->ijkl", *(rng.random((n, 3)) for n in (12, 10, 8, 7)))
    np.save("positive.npy", tensor)
    flags = "--rank 3 --non-negative --max-sweeps 30 --start random"
    once, best = (
        ta.non_negative_tucker(tensor, 3, max_sweeps=30, init="random", restarts=restarts)
        for restarts in (0, 4)
    )
    assert run(f"compress positive.npy -o out.npz {flags} --restarts 4")[0] == 0
    assert ta.load("out.npz").relative_error == pytest.approx(best.relative_error)
    assert best.relative_error < once.relative_error


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_during_the_imports_prints_no_traceback(tmp_path):
    (tmp_path / "threadpoolctl.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    command = [sys.executable, "-m", "tuckeralt", "backends"]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (run.returncode, run.stderr) == (130, "tuckeralt: interrupted\n")
