"""The figures on the Gaussian mixture, with the paper's instances and seed counts."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.datasets.draws import profile_counts
from tailmargin.errors import Errors
from tailmargin.figures.grid import (
    STRENGTH_LABEL,
    STRENGTHS,
    SWEPT,
    Method,
    Point,
    Request,
    class_looks,
    draw_grid,
    method_looks,
)
from tailmargin.report.style import METRIC_NAMES, PALETTE
from tailmargin.terminal import track
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.predict import predict_errors
from tailmargin.theory.simulate import Simulation
from tailmargin.theory.tuning import tune

_COUNTS = [5, 50, 100, 200]
INSTANCES = {
    "1: equal signals": Mixture(_COUNTS, 0.5),
    "2: reversed signals": Mixture(_COUNTS, [0.5, 0.3, 0.2, 0.1]),
    "3: aligned signals": Mixture([5, 6, 100, 200], [0.5, 1.0, 1.5, 2.0]),
    "4: weak aligned": Mixture(_COUNTS, [0.5, 0.7, 0.9, 1.1]),
    "5: strong aligned": Mixture(_COUNTS, [0.5, 1.0, 1.5, 2.0]),
}
_WORST = METRIC_NAMES["worst_class_error"]


class Outcome(NamedTuple):
    """The predicted errors of one setting, and the errors that each seed's simulation measured."""

    predicted: Errors
    measured: list[Errors]


def _outcomes(mixture: Mixture, settings: Sequence[tuple[Adjustment, float]], seeds: int) -> list[Outcome]:
    """Return the outcome of each setting, which is an adjustment and a `rho`. A seed's settings share its kernel."""
    measured: list[list[Errors]] = [[] for _ in settings]
    for seed in range(seeds):
        simulation = Simulation(mixture, seed)
        for errors, setting in zip(measured, settings):
            errors.append(simulation.errors(*setting))
    predicted = [predict_errors(mixture, *setting, theory="paper") for setting in settings]
    return list(map(Outcome, predicted, measured))


def _point(row: str, column: str, series: str, x: float, outcome: Outcome, metric: str = "worst_class_error") -> Point:
    measured = [getattr(errors, metric) for errors in outcome.measured]
    return Point.of(row, column, series, x, measured, getattr(outcome.predicted, metric))


def _class_points(row: str, column: str, names: Sequence[str], x: float, outcome: Outcome) -> list[Point]:
    """Return one point for each class's error, in the series of that class's name."""
    points = []
    for k, name in enumerate(names):
        measured = [errors.class_error[k] for errors in outcome.measured]
        points.append(Point.of(row, column, name, x, measured, outcome.predicted.class_error[k]))
    return points


@cache
def _sweep(instance: str, method: Method, rule: str, seeds: int) -> list[Outcome]:
    """Return the outcome of `method` under the tuning `rule` at each of `STRENGTHS`."""
    mixture = INSTANCES[instance]
    tau_unit = 1.0
    if method.name == "la" and rule == "standard":
        # log N is hundreds of times the scores' spread here, so tau is in units that match the range of iota*.
        tau_unit = float(np.ptp(tune(mixture, "la", method.rho).offsets) / np.ptp(np.log(mixture.counts)))
    adjustments = [tune(mixture, method.name, method.rho, rule, gamma=x, tau=x * tau_unit) for x in STRENGTHS]
    return _outcomes(mixture, [(adjustment, method.rho) for adjustment in adjustments], seeds)


def _best_cdt_gamma(mixture: Mixture) -> float:
    """Return the gamma, from 0 to 2 in tenths, at which CDT has the lowest predicted worst-class error."""

    def worst_class_error(gamma: float) -> float:
        return predict_errors(mixture, tune(mixture, "cdt", gamma=gamma), theory="paper").worst_class_error

    return min(np.arange(21) / 10, key=worst_class_error)


def dimension(request: Request) -> None:
    """fig:1. Worst-class error against the dimension."""
    instances = {
        "Common classes have weaker signals": (_COUNTS, [0.5, 0.3, 0.2, 0.1]),
        "Common classes have stronger signals": (_COUNTS, [0.5, 0.7, 0.9, 1.1]),
        "Less imbalance": ([20, 35, 80, 100], [0.4, 0.3, 0.25, 0.2]),
    }
    methods = [Method("ce"), Method("ce", 1.0), *SWEPT]
    dims = np.logspace(3, 7, 9).round()
    points = []
    for name, dim in track(list(product(instances, dims)), "dimension"):
        mixture = Mixture(*instances[name], dim)
        settings = []
        for method in methods:
            gamma = _best_cdt_gamma(mixture) if method.name == "cdt" else 1
            settings.append((tune(mixture, method.name, method.rho, gamma=gamma), method.rho))
        outcomes = _outcomes(mixture, settings, request.seeds or 10)
        for method, outcome in zip(methods, outcomes):
            points.append(_point(_WORST, name, method.label, dim, outcome))
    draw_grid(
        request,
        "dimension",
        "Each method at the paper's setting (CDT at its best predicted γ)",
        points,
        method_looks(methods),
        "dimension",
        log_x=True,
    )


def _strength_points(request: Request, instances: Sequence[str], metrics: Sequence[str]) -> list[Point]:
    """Return the points of each swept method against the strength, with metrics as rows and instances as columns."""
    points = []
    for name, method in track(list(product(instances, SWEPT)), "strength"):
        outcomes = _sweep(name, method, "theory", request.seeds or 5)
        for x, outcome in zip(STRENGTHS, outcomes):
            points += [_point(METRIC_NAMES[metric], name, method.label, x, outcome, metric) for metric in metrics]
    return points


def strength(request: Request) -> None:
    """fig:2. The three metrics against the tuning strength."""
    names = ["3: aligned signals", "1: equal signals", "2: reversed signals"]
    points = _strength_points(request, names, list(METRIC_NAMES))
    draw_grid(request, "strength", "Linear classification at d = 100,000", points, method_looks(SWEPT), STRENGTH_LABEL)


def instances(request: Request) -> None:
    """fig:gmm_summary. The same on all five instances."""
    points = _strength_points(request, list(INSTANCES), list(METRIC_NAMES))
    draw_grid(request, "instances", "Linear classification at d = 100,000", points, method_looks(SWEPT), STRENGTH_LABEL)


def tuning(request: Request) -> None:
    """fig:standard_vs_theoretical_gmm. Standard against theoretical tuning."""
    looks = {"standard": (PALETTE[5], "--"), "theoretical": (PALETTE[7], "-")}
    cases = [(name, method) for method in SWEPT if method.name != "cdt" for name in INSTANCES]
    points = []
    for name, method in track(cases, "tuning"):
        for label, rule in zip(looks, ("standard", "theory")):
            outcomes = _sweep(name, method, rule, request.seeds or 5)
            points += [_point(method.label, name, label, x, outcome) for x, outcome in zip(STRENGTHS, outcomes)]
    draw_grid(
        request,
        "tuning",
        "Worst-class error. Standard offsets τ·log N are scaled to span the range of ι* at τ = 1.",
        points,
        looks,
        STRENGTH_LABEL,
    )


def per_class(request: Request) -> None:
    """fig:theoretical_gmm. Each class's error against the tuning strength."""
    names = ["class 0 (smallest)", "class 1", "class 2", "class 3 (largest)"]
    points = []
    for method, instance in track(list(product(SWEPT, INSTANCES)), "per_class"):
        outcomes = _sweep(instance, method, "theory", request.seeds or 5)
        for x, outcome in zip(STRENGTHS, outcomes):
            points += _class_points(method.label, instance, names, x, outcome)
    draw_grid(request, "per_class", "Class errors under theoretical tuning", points, class_looks(names), STRENGTH_LABEL)


def imbalance(request: Request) -> None:
    """appendix:fig:max_margin. Maximum margin against the imbalance ratio."""
    names = ["class 0 (largest)", "class 1", "class 2", "class 3 (smallest)"]
    methods = [Method("ce"), Method("ce", 1.0)]
    points = []
    for ratio in track([1, 1.1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, 100], "imbalance"):
        counts = profile_counts("exponential", 4, 200, ratio)
        mixture = Mixture(counts, 1.2 / np.sqrt(counts))
        settings = [(Adjustment(), method.rho) for method in methods]
        outcomes = _outcomes(mixture, settings, request.seeds or 5)
        for method, outcome in zip(methods, outcomes):
            points += _class_points("Class error", method.label, names, ratio, outcome)
    draw_grid(
        request,
        "imbalance",
        "Maximum margin, with signals 1.2/√N",
        points,
        class_looks(names),
        "imbalance ratio",
        log_x=True,
    )


def rho(request: Request) -> None:
    """appendix:fig:affect_of_rho. From a free bias to none."""
    methods = [Method("ce"), Method("ma"), Method("la")]
    points = []
    cases = [(method, float(penalty)) for method in methods for penalty in np.logspace(0, 7, 15)]
    for name in track(["4: weak aligned", "2: reversed signals"], "rho"):
        settings = [(tune(INSTANCES[name], method.name, penalty), penalty) for method, penalty in cases]
        outcomes = _outcomes(INSTANCES[name], settings, request.seeds or 5)
        for (method, penalty), outcome in zip(cases, outcomes):
            points.append(_point(_WORST, name, method.label, penalty, outcome))
    draw_grid(
        request,
        "rho",
        f"The bias penalty, where √d = {math.sqrt(1e5):.0f}",
        points,
        method_looks(methods),
        "ρ",
        log_x=True,
    )
