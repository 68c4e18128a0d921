"""The project as a whole: its wheel, its layout, its example programs and its benchmarks."""

import ast
import json
import re
import subprocess
import sys
import sysconfig
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path
from zipfile import ZipFile

import pytest

import tuckeralt

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "tuckeralt"
# From the bottom up. Each of these may import only those before it.
FOUNDATION = ["_base", "_tensors", "_core", "_saving", "_calls"]


def python(*arguments, folder=ROOT):
    command = [sys.executable, *map(str, arguments)]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    return run.stdout


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler"])
def test_without_a_working_compiler_the_wheel_runs_on_plain_numpy(tmp_path, monkeypatch, compiler):
    monkeypatch.setenv("CXX", compiler)
    python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, ".")
    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = wheel.namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {
        "tuckeralt",
        "tuckeralt_backends",
    }
    assert {"tuckeralt/py.typed", "tuckeralt_backends/py.typed"} < set(names)
    # Without `site`, which would find the checkout and its kernels first.
    monkeypatch.setenv("PYTHONPATH", sysconfig.get_path("purelib"))
    code = "import tuckeralt as ta, tuckeralt_backends as b"
    code += "; print(ta.tucker([[1, 2], [2, 4]], 1).rank, b.__file__)"
    code += "; print(b._cpu.kernels.IN_USE)"
    printed = python("-S", "-c", code, folder=tmp_path / "site")
    assert printed.startswith(f"(1, 1) {tmp_path}")
    assert "plain NumPy, since the kernels were not built" in printed


def imports():
    """For each folder or file at the top of the package, the others that it imports."""
    found = defaultdict(set)
    for path in SOURCE.rglob("*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                found[parts[0]] |= {name.split(".")[0] for name in names}
    return found


def test_the_core_imports_no_feature():
    found = imports()
    assert found["_core"] == {"_base", "_tensors"}
    for level, name in enumerate(FOUNDATION):
        assert found[name] <= set(FOUNDATION[:level]), name


def test_no_folders_import_each_other():
    order = list(TopologicalSorter(imports()).static_order())
    assert order.index("_core") < order.index("_tucker")


def test_each_folder_has_a_folder_of_tests_and_a_line_in_the_manual():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    for folder in {path.parent.name for path in SOURCE.glob("*/__init__.py")}:
        assert f"`{folder}`" in manual
        assert folder == "_base" or list((ROOT / "tests" / folder.lstrip("_")).glob("test_*.py"))


def test_the_back_ends_stand_alone():
    for path in (ROOT / "backends").rglob("*.py"):
        assert not re.search(r"(from|import) tuckeralt\b", path.read_text("utf-8"))


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == tuckeralt.__version__


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("hyperspectral", "one pixel's error: 0.0"),
        ("complex_tensor", "denoised: 0.0"),
        ("sparse_counts", "50 of 50 are one group\n" * 3),
        ("completion", "hidden entries: 0.0"),
        ("train_through_tucker", "step 100: error 0.00"),
        ("classify_digits", "accuracy 0.9"),
        ("compress_network", "the same after loading: True"),
    ],
)
def test_example(name, words):
    assert words in python(ROOT / "examples" / f"{name}.py")


def test_the_example_of_preprocessing_beats_guessing_the_commonest_crop():
    """That guess is right for about half of the patches."""
    printed = python(ROOT / "examples/preprocessing.py")
    assert int(re.search(r"(\d+)% of the test patches are right", printed)[1]) >= 60


def benchmark(line, folder):
    return python("-m", *line.split(), "--out", folder)


def test_the_comparison_runs(tmp_path):
    flags = "--scale 0.02 --repeats 1 --precisions double --pause 0 --backends numpy torch-cpu"
    benchmark(f"benchmarks {flags}", tmp_path)
    suites = json.loads((tmp_path / "compare.json").read_text())["suites"]
    rows = [row for suite in suites.values() for row in suite]
    assert not [row for row in rows if "failed" in row]
    assert {"tuckeralt", "TensorLy", "pyttb", "tntorch"} < {row["name"] for row in rows}
    assert (tmp_path / "compare.png").exists()


def test_the_large_benchmark_runs(tmp_path):
    assert "peak resident" in benchmark("benchmarks.large --scale 0.05 --repeats 1", tmp_path)


def test_the_benchmark_of_features_runs(tmp_path):
    assert "TensorLy" in benchmark("benchmarks.features", tmp_path)


def test_the_papers_studies_run(tmp_path):
    benchmark("benchmarks.paper --scale 0.02 --sizes 1 8 --ranks 4 --max-sweeps 2", tmp_path)
    assert len(list(tmp_path.glob("paper-*.png"))) == 3
