"""Packed files."""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import tuckeralt as ta
from tuckeralt_backends._notices import ignoring

from .. import workloads
from ..measure import in_turn


def _fields(full, folder):
    cases = {"Indian Pines": workloads.pines()[:: 1 if full else 8].astype("f4", "C")}
    return cases | ({"wmag91": workloads.field(folder)} if full and folder else {})


def sizes(full, folder):
    """Bytes for float32 data, at a bound on the relative error"""
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "x")
        for case, tensor in _fields(full, folder).items():
            for error in (0.1, 0.01, 0.001) if full else (0.01,):
                calls = {
                    "pack": partial(ta.pack, tensor, path, error=error),
                    "unpack": lambda: ta.load(path).to_tensor(),
                    "full HOSVD": partial(ta.hosvd, tensor, tensor.shape),
                }
                timed = in_turn(calls)
                row = {"data": case, "error": error, "ours": f"{path.stat().st_size:,}"}
                row["true error"] = f"{_error(tensor, timed['unpack'][1]):.5g}"
                if full and find_spec("imagecodecs"):
                    row |= {name: f"{_least(tensor, error, *pair):,}" for name, pair in _peers()}
                yield row | {name: f"{seconds:.2f} s" for name, (seconds, _) in timed.items()}


def entry_bounds(full, folder):
    """Bytes for float32 data, at a bound on each entry that is a share of the data's range"""
    with tempfile.TemporaryDirectory() as name:
        path, plain = Path(name, "x"), Path(name, "plain")
        for case, tensor in _fields(full, folder).items():
            for share in (0.1, 0.01, 0.001, 0.0001) if full else (0.01,):
                bound = share * float(np.ptp(tensor))
                result = ta.pack(tensor, path, max_error=bound)
                size, largest = path.stat().st_size, _largest(tensor, result.to_tensor())
                row = {"data": case, "bound": share, "ours": f"{size:,}"}
                row["largest error / bound"] = f"{largest / bound:.6f}"
                if find_spec("imagecodecs"):
                    peers = dict(_peers_at_bound(tensor, bound))
                    row |= {peer: f"{count:,}" for peer, count in peers.items()}
                    row["ours / the better"] = f"{size / min(peers.values()):.2f}"
                yield row | _times(
                    partial(ta.pack, tensor, path, max_error=bound),
                    partial(ta.pack, tensor, plain, error=result.relative_error),
                    full,
                )


def missing_values(full, folder):
    """Bytes for data with missing values, at a bound on the relative error of the others"""
    i, j, k = np.ogrid[:12, :30, :40]
    cases = [
        ("A field with a round hole", np.where(j * j + k * k < 300, np.nan, 1 / (9 + i + j + k)))
    ]
    if full and folder:
        cases = [
            (n, ta.read_tensor(folder / f"{n}.nc")) for n in ("ostia_monthly", "orca2_votemper")
        ]
        for case, tensor in _fields(full, folder).items():
            i, j, _ = np.ogrid[tuple(map(slice, tensor.shape))]
            corner = i * i + j * j <= 0.4 * len(tensor) ** 2
            cases.append((f"{case} without a corner", np.where(corner, np.nan, tensor)))
    with tempfile.TemporaryDirectory() as name:
        path, saved = Path(name, "x"), Path(name, "x.npz")
        for (case, tensor), error in zip(cases, (0.001, 0.01, 0.01, 0.01), strict=False):
            seen = ~np.isnan(tensor)
            back = ta.pack(tensor, path, error=error, mask=seen).to_tensor()
            size = path.stat().st_size
            row = {"data": case, "error": error, "ours": f"{size:,}"}
            row |= {"saved result": "", "ours / saved": ""}
            if "corner" not in case:  # those cases are there for their times
                with ignoring("no entry is observed"):  # as on land
                    ta.tucker(tensor, error=error, mask=seen).save(saved)
                whole = saved.stat().st_size
                row |= {"saved result": f"{whole:,}", "ours / saved": f"{size / whole:.2f}"}
            row["true error"] = f"{_error(tensor[seen], back[seen]):.5g}"
            by_mean = np.where(seen, tensor, tensor[seen].mean())
            yield row | _times(
                partial(ta.pack, tensor, path, error=error, mask=seen),
                partial(ta.pack, by_mean, path, error=error),
                full,
            )


def _times(call, plain, full):
    """The time of a call, and its ratio to that of packing with `error` alone."""
    (seconds, _), (without, _) = in_turn({"call": call, "plain": plain}, 3 if full else 1).values()
    return {"seconds": f"{seconds:.2f}", "over a plain pack": f"{seconds / without:.2f}"}


def _peers_at_bound(tensor, bound):
    """Each peer's bytes when it is given the same bound, in its own mode for that."""
    import imagecodecs as codecs

    yield "SZ3", len(codecs.sz3_encode(tensor, mode="abs", abs=bound))
    yield "SPERR", len(codecs.sperr_encode(tensor, bound, "pwe"))


def _largest(tensor, model):
    return float(abs(tensor.astype(float) - model).max())


def _peers():
    import imagecodecs as codecs

    def by_psnr(tensor, size):
        return codecs.sperr_encode(tensor, 20 * np.log10(np.ptp(tensor) / size), "psnr")

    yield "SPERR", (by_psnr, lambda content, _: codecs.sperr_decode(content))
    yield (
        "SZ3",
        (
            lambda tensor, size: codecs.sz3_encode(tensor, mode="abs", abs=size),
            lambda content, tensor: codecs.sz3_decode(content, tensor.shape, tensor.dtype),
        ),
    )


def _least(tensor, error, encode, decode):
    """The peer's smallest file within the same bound, by bisection on its own setting."""
    typical, best = error * float(np.sqrt(np.mean(np.square(tensor, dtype=float)))), np.inf
    low, high = typical / 4, typical * 64
    for _ in range(11):
        content = encode(tensor, middle := (low * high) ** 0.5)
        if _error(tensor, decode(content, tensor)) <= error:
            low, best = middle, min(best, len(content))
        else:
            high = middle
    return best


def _error(tensor, model):
    return np.linalg.norm(tensor.astype(float) - model) / np.linalg.norm(tensor.astype(float))
