"""Packed files: the bound, the documented format, and damage."""

import json
import struct
import zlib
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tuckeralt as ta
from tuckeralt._cli import main
from tuckeralt._io import entropy

from .. import textbook as tb

FIXTURE = Path(__file__).parent / "hilbert.tucker"  # never write it again
HILBERT = tb.hilbert(12) * np.exp(1j * np.arange(12))


@pytest.mark.filterwarnings("ignore:the packed file")
@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=5),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from([0.9, 0.3, 1e-2, 1e-5, 1e-12]),
    st.sampled_from(["noise", "smooth", "spikes", "zero", "constant"]),
    st.sampled_from([1, 1e-30, 1e30]),
)
def test_the_bound_holds(tmp_path, shape, dtype, error, kind, scale):
    noise, error = tb.gaussian(shape, dtype), max(error, 1e-5 * (dtype in ("f4", "c8")))
    tensors = {"noise": noise, "smooth": 1 / (1 + np.indices(shape).sum(0)), "zero": 0 * noise}
    tensors |= {"spikes": noise * (abs(noise) > 1.8), "constant": 1 + 0 * noise}
    tensor = (scale * tensors[kind]).astype(dtype)
    packed, loaded = ta.pack(tensor, tmp_path / "x", error=error), ta.load(tmp_path / "x")
    assert (loaded.core.dtype, loaded.relative_error) == (dtype, packed.relative_error)
    true = tb.true_error(tensor, loaded.to_tensor(), [])
    assert true <= error
    assert loaded.relative_error == pytest.approx(true, rel=0.05, abs=1e-7)


@given(
    st.lists(
        st.lists(st.integers(-(2**62) + 1, 2**62 - 1) | st.integers(-9, 9), min_size=1), min_size=1
    )
)
def test_any_integers_come_back(runs):
    decoder = entropy.Decoder(entropy.encoded([np.array(run) for run in runs]))
    assert [decoder.run(len(run)).tolist() for run in runs] == runs
    assert decoder.is_spent


class ByTheManual:
    """docs/packing.md in plain Python, with no library for the coding."""

    def __init__(self, content):
        head = struct.unpack_from("<8sHcBhHQQ4dI", content)
        _, _, kind, order, exponent, self.tokens, words, _, _, step, *shifts, _ = head
        modes = [struct.unpack_from("<QQB", content, 68 + 17 * i) for i in range(order)]
        start, parts, ranks = 68 + 17 * order, 1 + kind.isupper(), [k for _, k, _ in modes]
        self.words = list(struct.unpack_from(f"<{words // 4}I", content, start))
        self.raw, self.x = content[start + words : -4], 0
        for _ in range(min(2, len(self.words))):
            self.x = self.x << 32 | self.words.pop()
        levels, factors = np.split(np.cumsum(self.run(sum(ranks))), np.cumsum(ranks)[:-1]), []
        for n, k, has in modes:
            q, r = np.linalg.qr(
                self.joined(self.run(n * k * parts), parts).reshape(k, n).T if has else np.eye(n)
            )
            factors.append(q * np.sign(np.diag(r)))
        values = [
            np.sign(q) * (abs(q) + shifts[abs(q) > 1]) for q in self.run(np.prod(ranks) * parts)
        ]
        places = sorted(np.ndindex(*ranks), key=lambda at: -sum(map(np.take, levels, at)))
        core = np.zeros(ranks, complex)
        core[tuple(np.transpose(places))] = self.joined(values, parts) * step * 2.0**exponent
        self.tensor = tb.expand(core, factors)

    def joined(self, values, parts):
        return np.reshape(values, (-1, parts)) @ [1.0, 1j][:parts]

    def run(self, count):
        size, tokens = self.tokens, []
        c, u = [64] * size, 16384 // size
        while len(tokens) < count:
            p = [0, 0, *c, 0, 0]
            near = [2 * p[t + 1] + 2 * p[t + 3] + p[t] + p[t + 4] for t in range(size)]
            v = [c[t] + 1 + min(1024, near[t] // 4) for t in range(size)]
            f = [u + each * (2**24 - size * u) // sum(v) for each in v]
            f[v.index(max(v))] += 2**24 - sum(f)
            length = min(16 + len(tokens) // 32, 16384, count - len(tokens))
            chunk = [self.token(f, list(accumulate(f))) for _ in range(length)]
            c, tokens = [3 * c[t] // 4 + 1024 * chunk.count(t) for t in range(size)], tokens + chunk
        values = [t if t < 8 else (4 + t % 4) << (t // 4 - 1) for t in tokens]
        negative = self.plane([i for i, t in enumerate(tokens) if t])
        for bit in range(max(tokens) // 4 - 1):
            for i in self.plane([i for i, t in enumerate(tokens) if t // 4 - 1 > bit]):
                values[i] += 1 << bit
        return [-value if i in negative else value for i, value in enumerate(values)]

    def token(self, f, ends):
        r = self.x % 2**24
        t = next(t for t, end in enumerate(ends) if r < end)
        self.x = (self.x >> 24) * f[t] + r - (ends[t] - f[t])
        if self.x < 2**32 and self.words:
            self.x = self.x << 32 | self.words.pop()
        return t

    def plane(self, owners):
        plane, self.raw = self.raw, self.raw[-(-len(owners) // 8) :]
        return {i for n, i in enumerate(owners) if plane[n // 8] >> (7 - n % 8) & 1}


def test_the_fixture_and_new_files_read_as_the_manual_says(tmp_path):
    assert tb.true_error(HILBERT, ta.load(FIXTURE).to_tensor(), []) <= 1e-6
    ta.pack(tb.low_rank((200, 9, 8), (5, 4, 3), noise=1e-3), tmp_path / "x", error=0.01)
    for path in FIXTURE, tmp_path / "x":
        plain = ByTheManual(path.read_bytes())
        assert (plain.x, plain.raw) == (0, b"")
        assert_allclose(ta.load(path).to_tensor(), plain.tensor, atol=1e-13)


def test_damage_is_refused_in_little_memory(tmp_path, rng):
    good, path = FIXTURE.read_bytes(), tmp_path / "x"

    def attempt(content):
        path.write_bytes(content)
        try:
            return ta.load(path)
        except ValueError as error:
            return error

    def changed():
        content = bytearray(good)
        content[rng.integers(rng.choice([120, len(good)]))] ^= rng.integers(1, 256)
        return bytes(content)

    def fuzz():
        for content in [good[:n] for n in range(0, len(good), 7)] + [changed() for _ in range(100)]:
            assert isinstance(attempt(content), ValueError)
        for body in (changed()[:-4] for _ in range(100)):  # with a checksum that fits
            outcome = attempt(body + struct.pack("<I", zlib.crc32(body)))
            assert isinstance(outcome, ValueError) or np.isfinite(outcome.core).all()

    assert tb.peak_bytes(fuzz) < 10**8
    huge = good[:68] + struct.pack("<QQB", 2**40, 2**20, 1) + good[85:-4]
    assert "claims more" in str(attempt(huge + struct.pack("<I", zlib.crc32(huge))))
    assert "upgrade" in str(attempt(good[:8] + b"\2" + good[9:]))


def test_what_cannot_be_served_is_said_and_the_old_file_stays(tmp_path):
    (path := tmp_path / "x").write_bytes(b"old")
    for tensor, error, words in [
        (HILBERT, 1e-13, "serves errors from"),
        (HILBERT.astype("c8"), 1e-7, "cannot be guaranteed"),
        (HILBERT * np.nan, 0.1, "NaN"),
        (ta.SparseTensor([[0], [0]], [1]), 0.1, "sparse"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            ta.pack(tensor, path, error=error)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
    with pytest.warns(UserWarning, match="more than the tensor's own"):
        ta.pack((50 * abs(tb.gaussian((9, 9, 9)))).astype("u1"), path, error=1e-5)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", tensor := tb.low_rank((60, 50, 40), (5, 4, 3), "f4", 1e-4))
    for flags in [], ["--memory", "30MB", "--force"]:
        assert (
            main(["compress", "x.npy", "-o", "p", "--error", ".01", "--pack", "--json", *flags])
            == 0
        )
        facts = json.loads(capsys.readouterr().out)
        assert [facts["bytes_in"], facts["bytes_out"]] == [
            Path(n).stat().st_size for n in ("x.npy", "p")
        ]
    for line in (
        "info p",
        "plot p -o p.png",
        "expand p -o y.npy",
        "expand p -o z.npy --region 3,:,::2",
    ):
        assert main(line.split()) == 0
    assert tb.true_error(tensor, np.load("y.npy"), []) <= 0.01
    assert_allclose(np.load("z.npy"), np.load("y.npy")[3, :, ::2], atol=1e-6)
    assert main(["compress", "x.npy", "-o", "q", "--rank", "2", "--pack"]) == 2
    for flag in "--seed", "--tol", "--restarts", "--max-sweeps":
        assert main(["compress", "x.npy", "-o", "q", "--error", ".1", "--pack", flag, "0"]) == 2
        assert f"--pack takes no {flag}" in capsys.readouterr().err


def test_no_larger_than_tthresh(tmp_path, pines, data):
    field = ta.read_tensor(data / "wmag91.float", shape=(91, 91, 91), dtype="<f4")
    for tensor, error, theirs in (
        (pines, 0.1, 3426),
        (pines, 1e-3, 1_873_538),
        (field, 0.01, 404_394),
    ):
        ta.pack(tensor.astype("f4"), tmp_path / "x", error=error)
        assert (tmp_path / "x").stat().st_size <= theirs
