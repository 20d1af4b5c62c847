"""The figures of the full theory, from far fewer dimensions than examples to far more."""

import math
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import product

import numpy as np
from matplotlib.lines import Line2D
from scipy.optimize import minimize_scalar

from tailmargin.exceptions import NotSeparableError
from tailmargin.figures.grid import Point, Request, write
from tailmargin.report.style import METHOD_COLOURS, PALETTE, band, legend, panels
from tailmargin.terminal import track
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import THEORIES, predict_errors
from tailmargin.theory.simulate import Simulation
from tailmargin.theory.tuning import tune

_COUNTS = [5, 50, 100, 200]
_SIGNAL = 0.5
_RATIO = "dimensions for each example, d/N"
_METHODS = {"CE": ("ce", "theory"), "MA, the paper's margins": ("ma", "theory"), "MA, optimal": ("ma", "optimal")}
_COLOURS = dict(zip(_METHODS, (METHOD_COLOURS["ce"], METHOD_COLOURS["ma"], PALETTE[2])))
_RIDGES = {"No ridge": 0.0, "Ridge of 1": 1.0}
_SPECTRA = {"equal eigenvalues": 0.0, "eigenvalues 1/√j": 0.5, "eigenvalues 1/j": 1.0}


@dataclass(frozen=True)
class _PointOfBoth(Point):
    """A point with the `paper`'s prediction too."""

    paper: float = math.nan


def _mixture(ratio: float, spectrum: float = 0.0) -> Mixture:
    return Mixture(_COUNTS, _SIGNAL, round(ratio * sum(_COUNTS)), spectrum=spectrum)


def _regime_point(column: str, series: str, ratio: float, seeds: int) -> _PointOfBoth:
    """Return the worst of the classes' mean errors. Raise if the theory or any draw cannot be separated."""
    mixture, ridge = _mixture(ratio), _RIDGES[column]
    method, rule = _METHODS[series]
    adjustment = tune(mixture, method, rule=rule, ridge=ridge)
    full, paper = (predict_errors(mixture, adjustment, ridge=ridge, theory=each) for each in THEORIES)
    errors = np.array(
        [Simulation(mixture, seed, ridge).errors(adjustment, math.inf).class_error for seed in range(seeds)]
    )
    worst = errors[:, errors.mean(axis=0).argmax()].tolist()
    point = Point.of("Worst-class error", column, series, ratio, worst, full.worst_class_error)
    return _PointOfBoth(**asdict(point), paper=paper.worst_class_error)


def _least_separable_dimension() -> int:
    low, high = len(_COUNTS), sum(_COUNTS)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            with warnings.catch_warnings(action="ignore"):  # so near the edge, simulation may have to decide
                predict_errors(Mixture(_COUNTS, _SIGNAL, middle))
            high = middle
        except NotSeparableError:
            low = middle
    return high


def regimes(request: Request) -> None:
    """Not in the paper. Both theories and simulation against d/N, through the point where separation is lost."""
    ratios = np.r_[0.05, 0.1, 0.23, 0.33, 0.5, np.logspace(0, 3, 7)]
    points = []
    for column, series, ratio in track(list(product(_RIDGES, _METHODS, ratios)), "regimes"):
        with suppress(NotSeparableError):
            points.append(_regime_point(column, series, ratio, request.seeds or 24))
    figure, axes = panels(1, len(_RIDGES), 4.2, 3.0, sharex=True, sharey=True)
    for ax, column in zip(axes[0], _RIDGES):
        for series, colour in _COLOURS.items():
            curve = [point for point in points if (point.column, point.series) == (column, series)]
            x = [point.x for point in curve]
            band(ax, x, [point.measured for point in curve], [point.deviation for point in curve], colour)
            ax.plot(x, [point.theory for point in curve], color=colour, linewidth=1.4)
            ax.plot(x, [point.paper for point in curve], ":", color=colour, linewidth=1.4)
        ax.set(xscale="log", xlabel=_RATIO, title=column)
    edge = _least_separable_dimension() / sum(_COUNTS)
    axes[0, 0].axvspan(ratios[0], edge, color="grey", alpha=0.15, linewidth=0)
    axes[0, 0].text(math.sqrt(ratios[0] * edge), 0.5, "cannot be\nseparated", ha="center", fontsize=8)
    axes[0, 0].set(ylabel="Worst-class error", ylim=(0, 1))
    key = {
        "dots: simulated, ± 1 sd": Line2D([], [], color="grey", marker="o", markersize=4, linestyle=""),
        "full theory": Line2D([], [], color="grey"),
        "the paper's theory": Line2D([], [], color="grey", linestyle=":"),
    }
    legend(figure, {series: (colour, "-") for series, colour in _COLOURS.items()}, key, columns=2)
    write(request, "regimes", figure, [asdict(point) for point in points])


def _best_gamma(ratio: float, spectrum: float) -> dict[str, float]:
    """Return the strength of the paper's margins whose predicted worst class is least, and that beside strength 1."""
    mixture = _mixture(ratio, spectrum)

    def worst(gamma: float) -> float:
        return predict_errors(mixture, tune(mixture, gamma=gamma)).worst_class_error

    best = minimize_scalar(worst, bounds=(0, 2), method="bounded", options={"xatol": 2e-3})
    return {"spectrum": spectrum, "d/N": ratio, "gamma": best.x, "worst class": best.fun, "at gamma 1": worst(1)}


def best_gamma(request: Request) -> None:
    """Not in the paper. The best strength of the paper's margins against d/N and the spectrum, by the full theory."""
    cases = list(product(np.logspace(-0.5, 3, 15), _SPECTRA.values()))
    records = [_best_gamma(*case) for case in track(cases, "best_gamma")]
    looks = {name: (colour, "-") for name, colour in zip(_SPECTRA, PALETTE)}
    figure, axes = panels(1, 2, 4.2, 3.0, sharex=True)
    of_gamma, of_errors = axes[0]
    for spectrum, (colour, _) in zip(_SPECTRA.values(), looks.values()):
        curve = [record for record in records if record["spectrum"] == spectrum]
        x = [record["d/N"] for record in curve]
        of_gamma.plot(x, [record["gamma"] for record in curve], color=colour)
        of_errors.plot(x, [record["worst class"] for record in curve], color=colour)
        of_errors.plot(x, [record["at gamma 1"] for record in curve], ":", color=colour)
    of_gamma.set(xscale="log", xlabel=_RATIO, ylabel="Best γ", ylim=(0, None))
    of_errors.set(xlabel=_RATIO, ylabel="Worst-class error", ylim=(0, None))
    key = {"at the best γ": Line2D([], [], color="grey"), "at γ = 1": Line2D([], [], color="grey", linestyle=":")}
    legend(figure, looks, key, columns=5)
    write(request, "best_gamma", figure, records)
