"""All that a first hour on a GPU should show, in eight minutes and with no network.

    python -m benchmarks.gpu_report FOLDER

It uses the environment as it is. Each step is a process of its own with a time limit, so one that
fails or hangs does not stop the rest. FOLDER gets log.txt, steps.json and each step's own JSON.
This file imports nothing that could be missing.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTHON, COMMAND = sys.executable, [sys.executable, "-m", "tuckeralt"]
PROBE = """
from tuckeralt._bench.targets import available
print(*(target for target in available() if ":" not in str(target.device)))
"""
# The share of all the time at which each step must have ended. One that ends early leaves its rest.
ENDS = {"build": 0.2, "check": 0.33, "conformance": 0.58, 6: 0.68, 7: 0.76, 8: 0.86, 9: 0.98}


class Report:
    def __init__(self, folder, seconds):
        self.folder, self._began, self._seconds, self._steps = folder, time.monotonic(), seconds, []
        paths = [ROOT, ROOT / "backends", *filter(None, [os.environ.get("PYTHONPATH")])]
        self._environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "PYTHONUNBUFFERED": "1",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or JAX would take most of the GPU
        }
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "log.txt").write_text("")

    def run(self, name, command, end, output=None):
        """Run a step until the share `end` of the time. It prints to the log, or to `output`."""
        began, limit = time.monotonic(), self._began + end * self._seconds
        with (
            (self.folder / "log.txt").open("a") as log,
            (self.folder / output).open("w") if output else nullcontext(log) as out,
        ):
            print(f"\n=== {name}: {' '.join(map(str, command))}", file=log, flush=True)
            outcome = self._outcome(command, out, log, limit - began)
            step = {"step": name, "outcome": outcome, "seconds": round(time.monotonic() - began, 1)}
            for stream in log, sys.stdout:
                print(f"=== {name}: {outcome}, after {step['seconds']} s", file=stream, flush=True)
        self._steps.append(step)
        (self.folder / "steps.json").write_text(json.dumps(self._steps, indent=1))

    def _outcome(self, command, out, log, seconds):
        if seconds <= 0:
            return "no time was left"
        try:
            process = subprocess.Popen(
                command,
                cwd=ROOT,
                env=self._environment,
                stdout=out,
                stderr=log,
                start_new_session=True,
            )
        except OSError as error:
            return f"failed: {error}"
        try:
            code = process.wait(seconds)
        except subprocess.TimeoutExpired:
            return "stopped at its time limit"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        return f"failed with code {code}" if code else "passed"

    @property
    def has_failure(self):
        return any(step["outcome"].startswith("failed") for step in self._steps)


def build(report):
    """Into the checkout, where an import finds the kernels."""
    folder, end = ROOT / "build/report", ENDS["build"]
    settings = [f"-DPython_EXECUTABLE={PYTHON}", "-DCMAKE_BUILD_TYPE=Release", "--fresh"]
    cmake = [PYTHON, "-m", "cmake"] if find_spec("cmake") else ["cmake"]
    report.run("configure", [*cmake, "-S", "backends/kernels", "-B", folder, *settings], end)
    report.run("build", [*cmake, "--build", folder, "--parallel", str(os.cpu_count())], end)
    report.run("install", [*cmake, "--install", folder, "--prefix", ROOT / "backends"], end + 0.01)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=470, help="for all the steps")
    parser.add_argument("--largest", type=int, default=9, choices=range(6, 10), help="power of ten")
    options = parser.parse_args()
    report = Report(folder := options.folder.resolve(), options.seconds)
    build(report)

    report.run("devices", [PYTHON, "-c", PROBE], ENDS["check"], "devices.txt")
    found = (folder / "devices.txt").read_text().split()
    gpus = [name for name in found if "cu" in name]
    if not gpus:
        print("No GPU was found, so this is a rehearsal on the CPU.", flush=True)
    report.run("check", [*COMMAND, "backends", "--check", "--json"], ENDS["check"], "check.json")

    # JAX compiles for many minutes in the conformance suite, so `make test-gpu-jax` has that.
    places = [name for name in gpus if "jax" not in name] or ["numpy", "torch"][
        : 1 + ("torch-cpu" in found)
    ]
    workers = ["-n", str(min(8, os.cpu_count()))] if find_spec("xdist") else []
    tests = ["tests/conformance", "--backends", ",".join(places), "--continue-on-collection-errors"]
    tests += ["-v", "--tb=short", f"--junitxml={folder / 'conformance.xml'}"]
    report.run("conformance", [PYTHON, "-m", "pytest", *workers, *tests], ENDS["conformance"])

    # JAX comes last, so that its compilation cannot take the time of the others.
    timed = sorted(
        gpus or [name for name in found if name == "torch-cpu"], key=lambda name: "jax" in name
    )
    for power in range(6, options.largest + 1):
        flags = ["--entries", f"1e{power}", "--backends", "numpy", *timed, "--force"]
        flags += [
            "--precisions",
            "single",
            *["double"] * (power < 9),
            "-o",
            folder / f"bench-1e{power}.json",
        ]
        report.run(f"bench 1e{power}", [*COMMAND, "bench", *flags], ENDS[power])
    print(f"The report is in {folder}.")
    return int(report.has_failure)


if __name__ == "__main__":
    sys.exit(main())
