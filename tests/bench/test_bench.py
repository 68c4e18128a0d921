"""`tuckeralt bench`, and the report that runs it on a GPU."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tuckeralt as ta
from benchmarks.gpu_report import Report
from tuckeralt._cli import main
from tuckeralt_backends import _registry, get_backend

from .. import textbook as tb

X = tb.decaying((14, 12, 10), 1.0)
CALLS = {"tucker", "HOOI sweep", "ASI sweep", "TensorLy sweep", "TensorLy tucker"}


@pytest.fixture
def bench(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tuckeralt._bench.comparison.PAUSE", 0)
    np.save(tmp_path / "x.npy", X)

    def run(*flags):
        assert not main(
            ["bench", str(tmp_path / "x.npy"), "--rank", "3", "--json", *map(str, flags)]
        )
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def own(monkeypatch):
    """Registers a user's back end, with these methods."""
    base = type(get_backend("numpy"))
    fields = {"name": "mine", "owning": classmethod(lambda cls, array: None)}
    return lambda **more: monkeypatch.setitem(
        _registry._registered, "mine", type("Mine", (base,), fields | more)
    )


def test_each_call_has_a_row_that_says_who_did_the_arithmetic(bench, tmp_path):
    record = bench(
        "--backends", "numpy,torch-cpu", "--plot", tmp_path / "p.png", "-o", tmp_path / "r"
    )
    assert record == json.loads((tmp_path / "r").read_text())
    assert (tmp_path / "p.png").stat().st_size
    assert record["hardware"]["cores"] == os.cpu_count()
    assert record["versions"]["tuckeralt"] == ta.__version__
    found = {(r["backend"], r["precision"], r["name"], r["arithmetic"]) for r in record["rows"]}
    precisions = "single", "double"
    expected = {(b, p, call, b) for b in ("numpy", "torch") for p in precisions for call in CALLS}
    assert found == expected | {("torch", p, "tucker", "numpy") for p in precisions}
    for row in record["rows"]:
        assert row["error"] == pytest.approx(ta.hooi(X, 3).relative_error, 2e-3)
        assert min(row["first"], row["warm"], row["transfer"]) > 0 <= row["peak_bytes"]


def test_a_slow_first_call_is_not_taken_for_the_speed(bench, own):
    base, waits = type(get_backend("numpy")), [0.5]
    own(eigh=lambda *arguments: time.sleep(waits.pop() if waits else 0) or base.eigh(*arguments))
    row = bench("--backends", "mine", "--precisions", "double")["rows"][0]
    assert row["first"] >= 0.5 > row["warm"]


def test_a_back_end_that_fails_is_a_row_that_says_so(bench, own):
    def full(*_):
        raise MemoryError("no room")

    own(mode_product=full)
    rows = bench("--backends", "mine", "torch-cuda:63", "numpy", "--precisions", "float32")["rows"]
    reasons = {row["backend"]: row.get("failed") for row in reversed(rows)}
    assert (reasons["mine"], reasons["numpy"]) == ("out of memory: no room", None)
    assert "cuda" in reasons["torch"]


def test_without_a_file_it_takes_the_papers_model(capsys):
    assert not main(["bench", "--entries", "3e3", "--backends", "numpy", "--precisions", "double"])
    printed = capsys.readouterr().out
    assert "16x14x13 at rank (12, 11, 10)" in printed
    assert all(call in printed for call in CALLS)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--backends", "nupmy"], "one of numpy"),
        (["--rank", "auto"], "numbers"),
        (["x.npy"], "--rank"),
    ],
)
def test_wrong_flags_are_refused(capsys, flags, words):
    assert main(["bench", *flags]) == 2
    assert words in capsys.readouterr().err


def test_the_report_goes_on_after_a_failure_and_after_a_hang(tmp_path):
    report = Report(tmp_path, 60)
    for name, code, end in (
        ("a", "1 / 0", 1),
        ("b", "import time; time.sleep(60)", 0.04),
        ("c", "", 1),
    ):
        report.run(name, [sys.executable, "-c", code], end)
    outcomes = [step["outcome"] for step in json.loads((tmp_path / "steps.json").read_text())]
    assert outcomes[::2] == ["failed with code 1", "passed"]
    assert "time" in outcomes[1]
    assert "ZeroDivisionError" in (tmp_path / "log.txt").read_text()


def test_the_command_runs_in_a_checkout_that_is_not_installed(tmp_path):
    root, libraries = Path(ta.__file__).parents[1], tmp_path / "libraries"
    for name in "tuckeralt", "backends":
        shutil.copytree(root / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    libraries.mkdir()
    for path in Path(np.__file__).parents[1].iterdir():
        if "tuckeralt" not in path.name:
            (libraries / path.name).symlink_to(path)
    command, environment = (
        [sys.executable, "-S", "-m", "tuckeralt", "--version"],
        {"PYTHONPATH": str(libraries)},
    )
    printed = subprocess.check_output(
        command, cwd=tmp_path, env=os.environ | environment, text=True
    )
    assert printed == f"tuckeralt {ta.__version__}\n"


def test_one_path_for_the_plot_and_the_json_is_refused(capsys, tmp_path):
    assert main(["bench", "-o", path := str(tmp_path / "s.png"), "--plot", path]) == 4
    assert "both" in capsys.readouterr().err
