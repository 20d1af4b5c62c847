"""How every plot looks: a band for measurements, a line for theory, one colour a method."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from tailmargin.output import Output
from tailmargin.terminal import visible

# Okabe and Ito's palette, then Tol's muted one. Both are safe for colour-blind readers.
PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
    "#882255",
    "#999933",
    "#332288",
    "#888888",
)
METHOD_COLOURS = {
    "ma": PALETTE[0],
    "cdt": PALETTE[1],
    "la": PALETTE[2],
    "ce": PALETTE[3],
    "ma_la": PALETTE[4],
    "weighted": PALETTE[5],
    "focal": PALETTE[6],
    "ldam": PALETTE[7],
    "vs": PALETTE[8],
    "undersample": PALETTE[9],
    "balanced_softmax": PALETTE[10],
}
PAPER_LOOK: dict[str, Any] = {"marker": "x", "markersize": 5, "linestyle": "", "alpha": 0.8}
METRIC_NAMES = {"worst_class_error": "Worst-class error", "balanced_error": "Balanced error", "macro_f1": "Macro F1"}


def literal(text: str) -> str:
    """Return a user's `text` escaped, so that Matplotlib does not read it as mathematics."""
    return visible(text).replace("$", r"\$")


def panels(rows: int, columns: int, width: float = 3.5, height: float = 2.7, **options: Any) -> tuple[Figure, Any]:
    """Return a figure and its axes, with shape (rows, columns). `width` and `height` are one panel's, in inches."""
    figure = Figure(figsize=(max(width * columns, 6.4), height * rows + 0.9), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.2)
        ax.tick_params(labelsize=8)
    return figure, axes


def band(ax: Axes, x: ArrayLike, mean: ArrayLike, spread: ArrayLike, colour: str, marker: str = "o") -> None:
    """Draw measured means as dots, in a band of one standard deviation (`spread`) on either side."""
    mean = np.asarray(mean, dtype=float)
    spread = np.nan_to_num(np.asarray(spread, dtype=float))
    ax.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.22, linewidth=0)
    ax.plot(x, mean, marker, color=colour, markersize=3.2 if len(mean) > 6 else 5.5)


def prediction_key(predicted: str, banded: bool) -> dict[str, Any]:
    """Return the legend's handles, by label, that explain a report's marks. There a band belongs to the prediction."""
    key: dict[str, Any] = {
        "dots: measured, ± 1 sd": Line2D([], [], color="grey", marker="o", markersize=4, linestyle="")
    }
    line = Line2D([], [], color="grey")
    if banded:
        key[f"lines: {predicted}, with a 90% band"] = (Patch(color="grey", alpha=0.25, linewidth=0), line)
    else:
        key[f"lines: {predicted}"] = line
    return key


def legend(
    figure: Figure, entries: dict[str, tuple[str, str]], key: bool | dict[str, Any] = True, columns: int = 4
) -> None:
    """Add a legend below `figure`, in fewer than `columns` columns if that many would not fit.

    `entries` maps a label to its colour and line style. `key` explains the bands and lines: True gives the usual
    explanation, False gives none, and a dictionary maps labels to handles.
    """
    if key is True:
        dots = Line2D([], [], color="grey", marker="o", markersize=4, linestyle="")
        key = {
            "dots: measured, ± 1 sd": (Patch(color="grey", alpha=0.3, linewidth=0), dots),
            "lines: theory": Line2D([], [], color="grey"),
        }
    elif not key:
        key = {}
    lines = [Line2D([], [], color=colour, linestyle=cast(Any, style)) for colour, style in entries.values()]
    handles = [*lines, *key.values()]
    labels = [*map(literal, entries), *key]
    for count in range(min(columns, len(labels)), 0, -1):
        drawn = figure.legend(handles, labels, loc="outside lower center", ncols=count, frameon=False, fontsize=9)
        with _quiet_about_glyphs():
            if count == 1 or drawn.get_window_extent().width <= figure.bbox.width:
                return
        drawn.remove()


@contextmanager
def _quiet_about_glyphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def picture_files(stem: Path) -> tuple[Path, Path]:
    """Return the paths of the PNG and the PDF that are named after `stem`."""
    return stem.with_name(f"{stem.name}.png"), stem.with_name(f"{stem.name}.pdf")


def save(figure: Figure, stem: Path, output: Output, dpi: int = 110) -> Path:
    """Write `figure` to its `picture_files`, and return the PNG's path."""
    paths = picture_files(stem)
    output.check(*paths)
    for path in paths:
        save_as(figure, path, output, dpi)
    return paths[0]


def save_as(figure: Figure, path: Path, output: Output, dpi: int = 110) -> None:
    """Write `figure` in the format of the `path`'s suffix."""
    with _quiet_about_glyphs(), output.open(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=dpi)
