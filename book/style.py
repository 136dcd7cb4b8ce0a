"""The book's one figure style and its tables. Importing this module applies the style."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from IPython.display import Markdown
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DATA = Path(__file__).resolve().parent.parent / "data"

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#777777",
)  # fmt: skip
COLOURS = {
    "determinant": BLUE,
    "stability": ORANGE,
    "uniform": GREEN,
    "microcanonical": PURPLE,
    "eckart": SKY,
    "wigner": RED,
    "tst": GREY,
    "exact": BLACK,
}

mpl.rcParams.update(
    {
        "axes.prop_cycle": mpl.cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK]),
        "axes.grid": True,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "figure.constrained_layout.use": True,
        "figure.dpi": 110,
        # An opaque background keeps every figure legible in the dark theme.
        "figure.facecolor": "white",
        "figure.figsize": (6.2, 3.9),
        "font.size": 11,
        "grid.alpha": 0.25,
        "image.cmap": "cividis",
        "legend.frameon": False,
        "lines.linewidth": 1.8,
        "lines.markersize": 5,
    }
)
np.set_printoptions(precision=4, legacy="1.25")
xr.set_options(display_style="text")


def panels(ticks: Sequence[int]) -> tuple[Figure, Axes, Axes]:
    """A quantity above, and below it the differences that the upper panel is too coarse for."""
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[2.4, 1], figsize=(6.2, 5.2))
    bottom.set_xlabel("1000 K / T")
    kelvin = top.secondary_xaxis("top")
    kelvin.set_xticks([1000 / T for T in ticks], labels=[str(T) for T in ticks])
    kelvin.set_xlabel("T / K")
    return figure, top, bottom


class _Table(Markdown):
    def __repr__(self) -> str:
        # nbval compares this text, so a table is checked like printed output.
        return self.data


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Markdown:
    """A Markdown table. Format numbers first, to the digits that hold on any machine."""
    lines = [header, ["---"] * len(header), *rows]
    return _Table("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))
