"""Packed files: the bound, the documented format, and damage."""

import json
import struct
import zlib
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main
from tuckeralt._packing import entropy
from tuckeralt_backends import get_backend

from .. import textbook as tb

FIXTURE = Path(__file__).parent / "hilbert.tucker"  # never write it again
HILBERT = tb.hilbert(12) * np.exp(1j * np.arange(12))
# Version 2, packed with error=0.01, max_error=0.002 and mask=SEEN. Never write it again either.
CORRECTED = Path(__file__).parent / "spiked.tucker"
SPIKED = HILBERT + 0.01 * (np.arange(12**3).reshape(12, 12, 12) % 97 == 5)
SEEN = np.broadcast_to(np.add.outer(np.arange(12), np.arange(12)) < 16, SPIKED.shape)


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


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
    assert decoder.is_exhausted


class ByTheManual:
    """docs/packing.md in plain Python, with no library for the coding."""

    def __init__(self, content):
        head = struct.unpack_from("<8sHcBhHQQ4dI", content)
        _, version, kind, order, exponent, tokens, words, raw, _, step, *shifts, _ = head
        modes = [struct.unpack_from("<QQB", content, 68 + 17 * i) for i in range(order)]
        start, parts, ranks = 68 + 17 * order, 1 + kind.isupper(), [k for _, k, _ in modes]
        content = self.section(content[start:-4], tokens, words, raw)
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
        if version == 2:
            assert (self.x, self.raw) == (0, b"")
            self.correct(content, parts)

    def section(self, content, tokens, words, raw):
        """Begin on the words and raw bits at the front of `content`, and give what follows."""
        self.tokens, self.words = tokens, list(struct.unpack_from(f"<{words // 4}I", content))
        self.raw, self.x = content[words : words + raw], 0
        for _ in range(min(2, len(self.words))):
            self.x = self.x << 32 | self.words.pop()
        return content[words + raw :]

    def correct(self, content, parts):
        _, _, step, ones, count, modes, *sizes, _ = struct.unpack_from("<3dQQIHQQI", content)
        assert not self.section(content[66:], *sizes)
        ones, places = ([*accumulate(g + 1 for g in self.run(n, False))] for n in (ones, count))
        for place, steps in zip(places, self.joined(self.run(count * parts), parts), strict=True):
            self.tensor.flat[place - 1] += step * steps
        mask = np.isin(1 + np.arange(self.tensor.size), ones).reshape(self.tensor.shape)
        for mode in range(mask.ndim):
            mask = np.cumsum(mask, mode) % 2 == 1 if modes >> mode & 1 else mask
        self.tensor[mask] = np.nan

    def joined(self, values, parts):
        return np.reshape(values, (-1, parts)) @ [1.0, 1j][:parts]

    def run(self, count, signed=True):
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
        negative = self.plane([i for i, t in enumerate(tokens) if t and signed])
        for bit in range(max(tokens, default=0) // 4 - 1):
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
    back = ta.load(CORRECTED).to_tensor()
    assert_array_equal(np.isnan(back), ~SEEN)
    assert abs(back - SPIKED)[SEEN].max() <= 0.002
    ta.pack(SPIKED.real, tmp_path / "y", max_error=1e-5, mask=tb.gaussian(SEEN.shape) < 1)
    ta.pack(SPIKED.real, tmp_path / "z", error=0.1, mask=SEEN)
    for path in FIXTURE, CORRECTED, tmp_path / "x", tmp_path / "y", tmp_path / "z":
        plain = ByTheManual(path.read_bytes())
        assert (plain.x, plain.raw) == (0, b"")
        assert_allclose(ta.load(path).to_tensor(), plain.tensor, atol=1e-13)


@pytest.mark.parametrize("fixture", [FIXTURE, CORRECTED], ids=["version 1", "version 2"])
def test_damage_is_refused_in_little_memory(tmp_path, rng, fixture):
    good, path = fixture.read_bytes(), tmp_path / "x"
    addition = 68 + 17 * 3 + sum(struct.unpack_from("<QQ", good, 16))
    spans = [(0, 120), (0, len(good))] + [(addition, addition + 66)] * (fixture == CORRECTED)

    def attempt(content):
        path.write_bytes(content)
        try:
            return ta.load(path)
        except ValueError as error:
            return error

    def changed():
        content = bytearray(good)
        content[rng.integers(*rng.choice(spans))] ^= rng.integers(1, 256)
        return bytes(content)

    def fuzz():
        for content in [good[:n] for n in range(0, len(good), 7)] + [changed() for _ in range(100)]:
            assert isinstance(attempt(content), ValueError)
        for body in (changed()[:-4] for _ in range(100)):  # with a checksum that fits
            outcome = attempt(sealed(body))
            if not isinstance(outcome, ValueError):
                assert np.isfinite(outcome.core).all()
                assert outcome.to_tensor().shape == (12, 12, 12)

    assert tb.peak_bytes(fuzz) < 10**8
    huge = good[:68] + struct.pack("<QQB", 2**40, 2**20, 1) + good[85:-4]
    assert "claims more" in str(attempt(sealed(huge)))
    assert "upgrade" in str(attempt(good[:8] + b"\4" + good[9:]))


@pytest.mark.parametrize("claim", ["factor", "core", "mask", "corrections"])
def test_a_claim_just_under_the_limit_costs_only_what_the_file_holds(
    tmp_path, rng, monkeypatch, claim
):
    sizes = {"factor": [(7 * 10**8, 1, 1), (1, 1, 0)], "core": [(2, 1, 1), (7 * 10**8,) * 2 + (0,)]}
    modes = sizes.get(claim, [(10**5, 1, 1), (10**5, 1, 1)])
    runs = [np.zeros(2, int), *(np.ones(n, int) for n in (10**5, 10**5, 1) if claim not in sizes)]
    filler = entropy.encoded([rng.integers(-7, 8, 160_000)])  # 60 kB of words
    model = filler if claim in sizes else entropy.encoded(runs)
    body = struct.pack(
        "<8sHcBhHQQ4dI", b"\x89TUCKER\n", 2 - (claim in sizes), b"d", 2, 0, model.tokens,
        len(model.words), len(model.raw), 0.1, 1, 0, 0, entropy.checksum(runs),
    )  # fmt: skip
    body += b"".join(struct.pack("<QQB", *mode) for mode in modes) + model.words + model.raw
    if claim == "core":  # its levels are a run too, so half the limit is left for each
        body = body.replace(struct.pack("<Q", 7 * 10**8), struct.pack("<Q", 35 * 10**7))
    if claim not in sizes:
        counts = (7 * 10**8, 0) if claim == "mask" else (0, 35 * 10**7)
        lengths = filler.tokens, len(filler.words), len(filler.raw)
        body += struct.pack("<3dQQIHQQI", 0, 1, 2, *counts, 0, *lengths, 0)
        body += filler.words + filler.raw
    (tmp_path / "x").write_bytes(sealed(body))
    monkeypatch.setattr(type(get_backend("numpy")), "free_bytes", lambda _: 2**40)
    tokens, update = [], entropy._AdaptiveModel.update
    monkeypatch.setattr(
        entropy._AdaptiveModel, "update", lambda *a: (tokens.append(len(a[1])), update(*a))
    )

    def refuse():
        with pytest.raises(ValueError, match=r"does not decode|end too soon"):
            ta.load(tmp_path / "x")

    assert tb.peak_bytes(refuse) < 3 * 10**7
    assert sum(tokens) < 10**7

    tokens.clear()  # what could not be loaded even if it were whole is not decoded at all
    monkeypatch.setattr(type(get_backend("numpy")), "free_bytes", lambda _: 2**32)
    with pytest.raises(ValueError, match="damaged, or too large to load"):
        ta.load(tmp_path / "x")
    assert sum(tokens) < 3 * 10**5


@given(st.lists(st.tuples(st.sampled_from([0, 1, 9, 2**18, 2**19 + 3]), st.integers(-9, 9))))
@settings(max_examples=10)
def test_the_checksum_of_a_sparse_run_is_zlibs(pieces):
    dense = np.concatenate([[0], *(np.append(value, np.zeros(gap)) for gap, value in pieces[:3])])
    dense = dense.astype("<i8")
    run = entropy.SparseRun(len(dense), np.flatnonzero(dense), dense[dense != 0])
    assert entropy.checksum([run, run]) == zlib.crc32(dense.tobytes() * 2)


def test_a_long_tail_of_zeros_is_read(tmp_path):
    runs = [np.append([3, -1], np.zeros(3 * 10**6, int)), np.array([0, 1])]
    back = entropy.decoded(
        entropy.encoded(runs), [len(run) for run in runs], entropy.checksum(runs)
    )
    assert [run.values.tolist() for run in back] == [[3, -1], [1]]
    tensor = np.zeros((2, 150_000), "f4")
    for place in 0, 5:  # the sample from which the step is first estimated misses one of these
        tensor[0] = np.arange(150_000) == place
        back = ta.pack(tensor, tmp_path / "x", error=0.1).to_tensor()
        assert_allclose(back, tensor, atol=1e-6)


@pytest.mark.parametrize("error", [1e-9, 1e-10, 1e-12])
def test_a_bound_below_the_root_of_epsilon(tmp_path, error):
    i, j, k = np.ogrid[1:61, 1:61, 1:61]
    tensor = np.sqrt(i * i + j * j + k * k)
    back = ta.pack(tensor, tmp_path / "x", error=error).to_tensor()
    assert 0.9 * error < tb.true_error(tensor, back, []) <= error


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
