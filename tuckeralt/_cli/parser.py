"""The commands' arguments and help."""

from __future__ import annotations

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path
from typing import Any

from .._base.version import __version__
from .._calls.checks import MAX_SWEEPS
from .._formats.catalogue import FORMATS
from . import values

MANY = "Several files, or a pattern in quotes, are stacked along a new first mode"
_EXAMPLES = {
    "compress": """\
  tuckeralt compress scan.mat -o scan.npz --rank 12,11,10
  tuckeralt compress run.h5 --var density -o run.npz --error 1e-3 --memory 256MB
  tuckeralt compress 'u_*.npy' -o run.npz --error 1e-3 --memory 256MB
  tuckeralt compress scan.mat -o scan.tucker --error 0.01 --pack
  tuckeralt compress sea.nc -o sea.tucker --max-error 0.05 --pack --missing
  tuckeralt compress dump.raw --shape 2048x256x256 --dtype float32 -o dump.npz --rank 80,20,20
  tuckeralt compress scan.mat -o better.npz --start scan.npz --tol 1e-8""",
    "expand": "  tuckeralt expand scan.npz -o part.npy --region 0:10,:,5",
    "info": "  tuckeralt info scan.mat\n  tuckeralt info scan.npz --json",
    "plot": "  tuckeralt plot scan.npz -o scan.png --original scan.mat",
    "backends": "  tuckeralt backends --check",
    "bench": """\
  tuckeralt bench --plot bench.png
  tuckeralt bench scan.mat --rank 12,11,10 --backends numpy torch-cuda --precisions single""",
    "demo": "  tuckeralt demo --figure demo.png",
}
_EXIT_CODES = """\
exit codes:
  0    done
  1    a back end gave a wrong answer in the check
  2    a wrong argument
  3    an input that cannot be read or used
  4    an output that cannot be written
  5    a library, a device or memory is lacking
  130  interrupted"""


def build() -> ArgumentParser:
    """The parser of every command."""
    examples = "\n".join(text.splitlines()[0] for text in _EXAMPLES.values())
    parser = ArgumentParser(
        "tuckeralt",
        description="Compress tensors by the Tucker decomposition.",
        epilog=f"examples:\n{examples}\n\n{_EXIT_CODES}",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tuckeralt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"examples:\n{_EXAMPLES[name]}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    _compress(command("compress", "decompose the tensor in a file, and save the result"))

    expand = command("expand", "write the approximation, or a region of it, as .npy, .h5 or .mat")
    _result_and_output(expand, "X.npy")
    expand.add_argument(
        "--region", type=values.region, help="as in NumPy, counted from 0: 0:10,:,5"
    )

    info = command("info", "list the arrays of an input, or summarise a result")
    info.add_argument("input", nargs="+", metavar="FILE", help=MANY)
    _json(info)
    _layout(info)

    plot = command("plot", "draw a result's convergence and spectra, and non-negative factors")
    _result_and_output(plot, "FIG.png")
    plot.add_argument(
        "--original", nargs="+", metavar="IN", help="also draw a slice beside its approximation"
    )
    _var(plot)
    _layout(plot)

    backends = command("backends", "show what this machine can run, and why not the rest")
    backends.add_argument(
        "--check", action="store_true", help="solve problems with known answers on each"
    )
    _json(backends)

    _bench(command("bench", "time each back end, device and precision, beside TensorLy"))

    demo = command("demo", "decompose the Indian Pines cube that TensorLy ships")
    demo.add_argument("--figure", type=Path, metavar="FIG.png", help="also draw the result")
    _force(demo)
    return parser


def _compress(parser: ArgumentParser) -> None:
    formats = f"{FORMATS}, or raw binary"
    parser.add_argument("input", nargs="+", metavar="IN", help=f"{formats}. {MANY}")
    _output(parser, "OUT")
    target = parser.add_mutually_exclusive_group().add_argument
    target(
        "--rank",
        type=values.rank,
        help="12,11,10; one for all; a share such as 0.1; or auto, for what stands above the noise",
    )
    target("--error", type=values.number, help="a bound on the relative error, instead of a rank")
    add: Any = parser.add_argument
    add(
        "--max-error",
        type=values.absolute,
        metavar="T",
        help="with --pack, a bound on the error of each entry, in the data's units",
    )
    methods = ["tucker", "hooi", "asi", "hosvd", "st-hosvd"]
    add("--method", type=values.word, choices=methods, default="tucker", help="default: tucker")
    add("--modes", type=values.integers, help="the modes to compress, from 0; default: all")
    add("--tol", type=values.number, help="the bound on the KKT residual")
    add("--max-sweeps", type=values.integer, metavar="N", help=f"default: {MAX_SWEEPS}")
    add("--start", help="hosvd, st-hosvd, random, or an earlier OUT to resume from")
    add("--restarts", type=values.integer, metavar="N", help="try N more starts, and keep the best")
    add("--pack", action="store_true", help="the fewest bytes for --error or --max-error")
    add("--non-negative", action="store_true", help="no negative entry in the core or the factors")
    add("--sparsity", type=values.number, help="with --non-negative, an L1 penalty on the core")
    add("--seed", type=values.integer, help="for a random start; default: 0")
    add(
        "--precision",
        type=values.precision,
        choices=["single", "double"],
        help="of the work and the result; default: single for floats up to 32 bits, else double",
    )
    add("--backend", type=values.word, help="numpy, torch, cupy or jax")
    add("--device", type=values.word, help="cpu, cuda or cuda:N (CUDA is untested on a real GPU)")
    add(
        "--memory", type=values.size, help="read the tensor in slabs, within a budget such as 256MB"
    )
    add(
        "--missing",
        action="store_true",
        help="treat NaN as a missing entry, which the model fills in, or which with --pack comes "
        "back as NaN; this loads the whole tensor",
    )
    _json(parser)
    _var(parser)
    _layout(parser)


def _bench(parser: ArgumentParser) -> None:
    add: Any = parser.add_argument
    add(
        "input", nargs="*", metavar="FILE", help="a dense tensor; default: the paper's random model"
    )
    add("--rank", type=values.rank, help="12,11,10; one for all; or a share such as 0.1")
    add("--entries", type=values.count, metavar="N", help="of the random model; default: 2e6")
    add(
        "--backends",
        nargs="+",
        type=values.word,
        metavar="NAME",
        help="such as numpy, torch, torch-cuda, cupy or jax-cpu; default: all of this machine",
    )
    add(
        "--precisions",
        nargs="+",
        type=values.word,
        metavar="NAME",
        help="single, double; default: both",
    )
    add("--plot", type=Path, metavar="FIG.png", help="also draw the times")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.json",
        help="also write the JSON there, after each row",
    )
    _json(parser)
    _force(parser)
    _var(parser)
    _layout(parser)


def _result_and_output(parser: ArgumentParser, output: str) -> None:
    parser.add_argument("result", type=Path, metavar="OUT", help="a result of compress")
    _output(parser, output)


def _output(parser: ArgumentParser, name: str) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar=name, help="the file to write"
    )
    _force(parser)


def _force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace an existing output")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def _var(parser: ArgumentParser) -> None:
    parser.add_argument("--var", metavar="NAME", help="the array to take, if the file has several")


def _layout(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--labels",
        action="store_true",
        help="read a text file as a long table, even if its labels are whole numbers",
    )
    add = parser.add_argument_group("raw binary input").add_argument
    add("--shape", type=values.integers, help="such as 2048x256x256")
    add("--dtype", type=values.dtype, help="such as float32 or '>f8'")
    add(
        "--byte-order",
        type=values.word,
        choices=["little", "big"],
        help="default: as in --dtype, or this machine's",
    )
    add(
        "--order",
        type=str.upper,
        choices=["C", "F"],
        default="C",
        help="the fastest index: C last (default), F first",
    )
