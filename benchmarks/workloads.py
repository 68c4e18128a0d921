"""Tensors of the kinds that users bring, each with a rank that suits it."""

from functools import cache

import numpy as np
from tensorly import datasets

import tuckeralt as ta


@cache
def pines():
    return datasets.load_indian_pines().tensor


@cache
def video(folder):
    """A fixed camera over a car park, in grey: 377×432×768 uint8."""
    import av

    with av.open(folder / "car-detection.mp4") as file:
        return np.stack([frame.to_ndarray(format="gray") for frame in file.decode(video=0)])


def field(folder):
    return ta.read_tensor(folder / "wmag91.float", shape=(91, 91, 91), dtype="<f4")


def power_law(side, decay=1.0):
    """Random in every direction, with singular values that fall as index^−decay in each mode."""
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((side,) * 3)
    for _ in range(3):
        basis = np.linalg.qr(rng.standard_normal((side, side)))[0]
        tensor = np.tensordot(tensor, (basis * np.arange(1, side + 1) ** -decay).T, (0, 0))
    return tensor


def every(scale, folder):
    """Name, tensor and rank. Those that need `folder`, or a larger `scale`, may be left out."""
    yield "Indian Pines, a corner", pines()[:10, :10, ::20].copy(), (3, 3, 3)
    yield "COVID-19 serology", datasets.load_covid19_serology().tensor, (8, 3, 4)
    if scale < 0.1:
        return
    yield "Kinetic fluorescence", datasets.load_kinetic().tensor, (4, 4, 4, 4)
    if folder:
        kernels = np.load(folder / "resnet20.npz")
        for layer, rank in ("1.1", (8, 8, 2, 2)), ("3.1", (24, 24, 3, 3)):
            name = next(key for key in kernels if key.endswith(f"layer{layer}.conv1.weight"))
            yield f"ResNet-20 layer {layer}", kernels[name], rank
        yield "Amino acids", ta.read_tensor(folder / "aminoacids.mat"), (3, 3, 3)
        yield "Wi-Fi channel", ta.read_tensor(folder / "wifi_channel.npy"), (20, 6, 2, 2)
        yield "CIFAR-10 images", np.load(folder / "cifar10_100.npz")["images"], (30, 12, 12, 2)
        yield "MRI k-space", ta.read_tensor(folder / "mri_kspace.npy"), (4, 40, 40)
        yield "wmag91", field(folder), (30, 30, 30)
    if scale < 1:
        return
    yield "Indian Pines", pines(), (30, 30, 10)
    yield "Indian Pines, high rank", pines(), (80, 80, 40)
    yield "Power law", power_law(256), (24, 24, 24)
    if folder:
        frames = video(folder)
        tiles = frames[::8].reshape(-1, 27, 16, 48, 16)
        yield "Video, in tiles", tiles.copy(), (12, 12, 4, 16, 4)
        patches = tiles.swapaxes(2, 3)[::4].reshape(-1, 16, 16)
        yield "Video, as patches", patches, (16, 6, 6)
        yield "Video", frames, (20, 40, 40)


def batches(scale, folder):
    """Name, items and rank."""
    count = max(2, round(1000 * scale**2))
    for side, rank, noise in (12, 3, 0.05), (16, 4, 0.05), (16, 4, 1e3):
        items = [
            ta.datasets.random_tucker((side,) * 3, rank, noise, seed=i)[0] for i in range(count)
        ]
        yield "low rank + noise" if noise < 1 else "pure noise", np.stack(items), (rank,) * 3
    if scale < 0.1:
        return
    corners = [(i, j) for i in range(0, 134, 8) for j in range(0, 134, 8)][:count]
    patches = [pines()[i : i + 11, j : j + 11] for i, j in corners]
    yield "Indian Pines", np.ascontiguousarray(patches), (5, 5, 8)
    if folder and scale >= 1:  # three sets of frames stand for the colours
        clips = [video(folder)[20 * i :][:48, 150:262, 30 * i :][..., :112] for i in range(16)]
        yield (
            "video",
            np.reshape(clips, (16, 16, 3, 112, 112)).swapaxes(1, 2).copy(),
            (3, 8, 28, 28),
        )
