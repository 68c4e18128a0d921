"""Draws the pictures of the README, the tutorial and analysis.md. It needs `plot` and `xarray`."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D
from tensorly.datasets import load_indian_pines, load_kinetic

import tuckeralt as ta
from tuckeralt import analysis

HERE = Path(__file__).parent
RANK = 40, 40, 8
SLANT = 0.3  # a step into the page is drawn as this much to the right and this much up
GAP = 14


def box(axes, tensor, x, y, **colours):
    """Draw the three visible faces of a tensor, with the front's lower left corner at (x, y)."""
    height, width = tensor.shape[:2]
    faces = [
        (tensor[::-1, :, 0], (1, 0, 0, 1, x, y)),
        (tensor[0].T, (1, 0, SLANT, SLANT, x, y + height)),
        (tensor[::-1, -1], (SLANT, SLANT, 0, 1, x + width, y)),
    ]
    for values, placement in faces:
        face(axes, values, placement, **colours)


def face(axes, values, placement, **colours):
    """Draw a matrix, one unit to an entry, under an affine map."""
    transform = Affine2D.from_values(*placement) + axes.transData
    rows, columns = values.shape
    axes.pcolormesh(values, transform=transform, **colours)
    outline = [0, columns, columns, 0, 0], [0, 0, rows, rows, 0]
    axes.plot(*outline, color="0.2", linewidth=0.6, transform=transform)


def decomposition(cube):
    # From band 29 on, so that the fields are clear on the front face.
    cube = cube[:, :, 29:]
    result = ta.tucker(cube, RANK)
    core, (rows, columns, bands) = result
    size, (height, width, depth) = len(cube), RANK

    figure = Figure((10, 3.5))
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal", xlim=(-8, 770), ylim=(-50, 217))
    axes.axis("off")
    data = {"cmap": "viridis", "vmin": 1000, "vmax": 6500}
    signed = {"cmap": "RdBu_r", "vmin": -0.25, "vmax": 0.25}

    box(axes, cube, 0, 0, **data)
    x, y = 300, size - height
    box(axes, np.arcsinh(core / 1e3), x, y, cmap="RdBu_r", vmin=-6, vmax=6)
    face(axes, rows[::-1], (1, 0, 0, 1, x - GAP - height, 0), **signed)
    face(axes, columns.T[::-1], (1, 0, 0, 1, x + width + GAP, y), **signed)
    face(axes, bands, (3, 0, SLANT, SLANT, x + (width - 3 * depth) / 2, size + GAP / 2), **signed)
    box(axes, result.to_tensor(), 565, 0, **data)

    def label(x, y, text, size=11):
        axes.text(x, y, text, ha="center", va="top", fontsize=size)

    def by(shape):
        return " × ".join(map(str, shape))

    label(221, 95, "≈", 26)
    label(532, 95, "=", 26)
    label(size / 2, -10, f"Hyperspectral image\n{by(cube.shape)}")
    label(x - GAP - height / 2, -10, f"Row factor\n{by(rows.shape)}")
    label(x + width / 2 + 2, y - 8, f"Core\n{by(RANK)}", 10)
    label(x + width + GAP + size / 2, y - 8, f"Column factor\n{by(columns.shape)}")
    label(x + 135, size + 52, f"Band factor\n{by(bands.shape)}")
    ratio, error = result.compression_ratio, result.relative_error
    label(
        565 + size / 2 + 10,
        -10,
        f"From {ratio:.0f} times fewer numbers,\nwith an error of {error:.1%}",
    )
    figure.savefig(HERE / "decomposition.png", dpi=130)


def tutorial(cube):
    result = ta.tucker(cube, error=0.05)
    ta.plot.spectra(cube).savefig(HERE / "tutorial-spectra.png")
    ta.plot.factors(result).savefig(HERE / "tutorial-factors.png")
    ta.plot.summary(result, cube).savefig(HERE / "tutorial-summary.png")


def components(kinetic):
    labels = dict(zip(["sample", "emission", "excitation", "minutes"], kinetic.ticks, strict=True))
    data = xr.DataArray(np.where(kinetic.missing_values_position, np.nan, kinetic.tensor), labels)
    analysis.fit(data, 2, center="sample").rotate().plot().savefig(HERE / "analysis.png", dpi=80)


if __name__ == "__main__":
    pines = load_indian_pines().tensor.astype(np.uint16)  # as in its file
    decomposition(pines)
    tutorial(pines)
    components(load_kinetic())
