"""Most figures are a grid of curves. Each is described by a list of points, which is also its CSV file."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tailmargin.csv_text import write_csv
from tailmargin.experiment.settings import Settings
from tailmargin.output import Output
from tailmargin.report.style import METHOD_COLOURS, PALETTE, band, legend, literal, panels, picture_files, save
from tailmargin.runs.results import Results
from tailmargin.terminal import show


@dataclass(frozen=True)
class Request:
    """What a figure is asked to draw, and the folder `out` to which the `output` writes it.

    `overrides` apply to the figures that run experiments. For `seeds` and `gammas`, None means the paper's choice.
    `settings` turns overrides into settings, and `run` into the results of a run that is kept under a figure's name.
    """

    out: Path
    output: Output
    settings: Callable[[list[str]], Settings]
    run: Callable[[str, list[str]], Results]
    overrides: list[str] = field(default_factory=list)
    seeds: int | None = None
    gammas: Sequence[float] | None = None
    subsets: Sequence[int] = (3, 4, 10)


@dataclass(frozen=True)
class Method:
    """A method with its bias penalty `rho`, which is infinite for no bias."""

    name: str
    rho: float = math.inf

    @property
    def label(self) -> str:
        name = "MM" if self.name == "ce" else self.name.upper()
        return f"{name} with bias" if math.isfinite(self.rho) else name

    @property
    def look(self) -> tuple[str, str]:
        """The colour and the line style of this method's curves."""
        style = "--" if math.isfinite(self.rho) else "-"
        return METHOD_COLOURS[self.name], style


SWEPT = (Method("ma"), Method("ma", 1.0), Method("cdt"), Method("la"), Method("la", 1.0))
STRENGTHS = np.arange(11) / 5
STRENGTH_LABEL = "strength, γ or τ"


@dataclass(frozen=True)
class Point:
    """One point of the curve `series`, in the panel that `row` and `column` name.

    `measured` and `deviation` are the mean and the standard deviation over seeds, and `theory` is the prediction.
    """

    row: str
    column: str
    series: str
    x: float
    measured: float
    deviation: float
    theory: float

    @classmethod
    def of(
        cls, row: str, column: str, series: str, x: float, values: Sequence[float], theory: float = math.nan
    ) -> "Point":
        """Return the point that summarises `values`, which hold one measurement for each seed."""
        deviation = float(np.std(values, ddof=1)) if len(values) > 1 else math.nan
        return cls(row, column, series, float(x), float(np.mean(values)), deviation, float(theory))


def method_looks(methods: Iterable[Method]) -> dict[str, tuple[str, str]]:
    """Return the colour and line style of each method, by its label."""
    return {method.label: method.look for method in methods}


def class_looks(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Return a colour and line style for each class, by its name."""
    return {name: (colour, "-") for name, colour in zip(names, PALETTE[3:] + PALETTE[:3])}


def write(request: Request, name: str, figure: Figure, records: Sequence[dict[str, Any]]) -> None:
    """Write `figure` and the CSV file of its `records` under `name`, and print the picture's path."""
    numbers = request.out / f"{name}.csv"
    request.output.check(numbers, *picture_files(request.out / name))
    with request.output.open(numbers, "utf-8") as file:
        write_csv(file, list(records[0]), (list(record.values()) for record in records))
    show(save(figure, request.out / name, request.output))


def _draw_curve(ax: Axes, curve: list[Point], colour: str, style: str, theory: bool) -> None:
    """Draw the measurements of `curve`, with a line through the predictions if `theory`, and else through them."""
    x = [point.x for point in curve]
    measured = [point.measured for point in curve]
    deviations = [point.deviation for point in curve]
    band(ax, x, measured, deviations, colour, marker="o" if style == "-" else "s")
    if theory:
        ax.plot(x, [point.theory for point in curve], style, color=colour, linewidth=1.4)
        return
    ax.plot(x, measured, style, color=colour, linewidth=1)
    if "Training" not in curve[0].row:
        best_x = x[np.argmin(measured)]
        ax.plot(best_x, min(measured), "*", color=colour, markersize=11, markeredgecolor="white", markeredgewidth=0.5)


def draw_grid(
    request: Request,
    name: str,
    title: str,
    points: list[Point],
    looks: dict[str, tuple[str, str]],
    xlabel: str,
    log_x: bool = False,
    theory: bool = True,
) -> None:
    """Draw `points` as a grid of curves, and write it under `name`. `looks` gives each series a colour and line style.

    Without `theory`, the measurements are joined and each test curve's lowest point is starred.
    """
    rows = list(dict.fromkeys(point.row for point in points))
    columns = list(dict.fromkeys(point.column for point in points))
    height = 2.7 if len(rows) < 3 else 2.1
    figure, axes = panels(len(rows), len(columns), 3.1, height, sharex=True, sharey="row")
    for (i, j), ax in np.ndenumerate(axes):
        in_panel = [point for point in points if point.row == rows[i] and point.column == columns[j]]
        for series, (colour, style) in looks.items():
            curve = [point for point in in_panel if point.series == series]
            if curve:
                _draw_curve(ax, curve, colour, style, theory)
        ax.set_xscale("log" if log_x else "linear")
        ax.set_title(literal(columns[j]) if i == 0 else "", fontsize=9)
        ax.set_ylabel(rows[i] if j == 0 else "", fontsize=9)
        ax.set_xlabel(xlabel if i == len(rows) - 1 else "", fontsize=9)
    if not theory:
        title += "\nAll curves are measured. Stars mark the best test error (oracle)."
    figure.suptitle(literal(title), fontsize=10)
    legend(figure, looks, key=theory, columns=int(figure.get_figwidth() / 1.6))
    write(request, name, figure, [asdict(point) for point in points])
    if theory:
        gaps = np.abs([point.measured - point.theory for point in points])
        show(f"  theory against the mean measurement: largest distance {gaps.max():.3f}, mean {gaps.mean():.4f}")
