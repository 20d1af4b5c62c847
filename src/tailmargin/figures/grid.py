"""Most figures are a grid of curves. Each is described by a list of points, which is also its CSV file."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tailmargin.experiment.settings import Settings
from tailmargin.report.style import METHOD_COLOURS, PALETTE, band, legend, literal, panels, save
from tailmargin.report.tables import write_csv
from tailmargin.runs.results import Results


@dataclass(frozen=True)
class Request:
    """`overrides` apply to the figures that run experiments. None means the paper's choice.

    `settings` turns overrides into settings, and `run` into the results of a run that is kept under a figure's name.
    """

    out: Path
    settings: Callable[[list[str]], Settings]
    run: Callable[[str, list[str]], Results]
    overrides: list[str] = field(default_factory=list)
    seeds: int | None = None
    gammas: Sequence[float] | None = None
    subsets: Sequence[int] = (3, 4, 10)


@dataclass(frozen=True)
class Method:
    name: str
    rho: float = math.inf

    @property
    def label(self) -> str:
        return ("MM" if self.name == "ce" else self.name.upper()) + (" with bias" if math.isfinite(self.rho) else "")

    @property
    def look(self) -> tuple[str, str]:
        return METHOD_COLOURS[self.name], "--" if math.isfinite(self.rho) else "-"


SWEPT = (Method("ma"), Method("ma", 1.0), Method("cdt"), Method("la"), Method("la", 1.0))
STRENGTHS = np.arange(11) / 5
STRENGTH_LABEL = "strength, γ or τ"


@dataclass(frozen=True)
class Point:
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
        return cls(
            row,
            column,
            series,
            float(x),
            float(np.mean(values)),
            float(np.std(values, ddof=1)) if len(values) > 1 else math.nan,
            float(theory),
        )


def method_looks(methods: Iterable[Method]) -> dict[str, tuple[str, str]]:
    return {method.label: method.look for method in methods}


def class_looks(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    return {name: (colour, "-") for name, colour in zip(names, PALETTE[3:] + PALETTE[:3])}


def write(request: Request, name: str, figure: Figure, records: Sequence[dict[str, Any]]) -> None:
    request.out.mkdir(parents=True, exist_ok=True)
    with (request.out / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        write_csv(file, list(records[0]), (list(record.values()) for record in records))
    print(save(figure, request.out / name), flush=True)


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
    """Without `theory`, the measurements are joined and each curve's lowest point is starred."""
    rows, columns = (list(dict.fromkeys(getattr(point, side) for point in points)) for side in ("row", "column"))
    figure, axes = panels(len(rows), len(columns), 3.1, 2.7 if len(rows) < 3 else 2.1, sharex=True, sharey="row")
    for (i, j), ax in np.ndenumerate(axes):
        for series, (colour, style) in looks.items():
            curve = [
                point for point in points if (point.row, point.column, point.series) == (rows[i], columns[j], series)
            ]
            if not curve:
                continue
            x, measured = [point.x for point in curve], [point.measured for point in curve]
            band(ax, x, measured, [point.deviation for point in curve], colour, "o" if style == "-" else "s")
            ax.plot(
                x,
                [point.theory for point in curve] if theory else measured,
                style,
                color=colour,
                linewidth=1.4 if theory else 1,
            )
            if not theory and "Training" not in rows[i]:
                ax.plot(
                    x[np.argmin(measured)],
                    min(measured),
                    "*",
                    color=colour,
                    markersize=11,
                    markeredgecolor="white",
                    markeredgewidth=0.5,
                )
        ax.set_xscale("log" if log_x else "linear")
        ax.set_title(literal(columns[j]) if i == 0 else "", fontsize=9)
        ax.set_ylabel(rows[i] if j == 0 else "", fontsize=9)
        ax.set_xlabel(xlabel if i == len(rows) - 1 else "", fontsize=9)
    figure.suptitle(
        literal(title + ("" if theory else "\nAll curves are measured. Stars mark the best test error (oracle).")),
        fontsize=10,
    )
    legend(figure, looks, key=theory, columns=int(figure.get_figwidth() / 1.6))
    write(request, name, figure, [asdict(point) for point in points])
    if theory:
        misses = np.abs([point.measured - point.theory for point in points])
        print(f"  theory against the mean measurement: largest distance {misses.max():.3f}, mean {misses.mean():.4f}")
