"""The figures on the Gaussian mixture, with the paper's instances and seed counts."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.data.profiles import profile_counts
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
Outcome = tuple[Errors, tuple[Errors, ...]]


def _outcomes(mixture: Mixture, settings: Sequence[tuple[Adjustment, float]], seeds: int) -> list[Outcome]:
    """The prediction and each seed's simulation, for every setting. A seed's settings share its kernel."""
    simulations = (Simulation(mixture, seed) for seed in range(seeds))
    measured = zip(*([simulation.errors(*setting) for setting in settings] for simulation in simulations))
    return [(predict_errors(mixture, *setting), errors) for setting, errors in zip(settings, measured)]


def _point(row: str, column: str, series: str, x: float, outcome: Outcome, metric: str = "worst_class_error") -> Point:
    return Point.of(
        row, column, series, x, [getattr(errors, metric) for errors in outcome[1]], getattr(outcome[0], metric)
    )


def _class_points(row: str, column: str, names: Sequence[str], x: float, outcome: Outcome) -> list[Point]:
    return [
        Point.of(row, column, name, x, [errors.class_error[k] for errors in outcome[1]], outcome[0].class_error[k])
        for k, name in enumerate(names)
    ]


@cache
def _sweep(instance: str, method: Method, rule: str, seeds: int) -> list[Outcome]:
    mixture, unit = INSTANCES[instance], 1.0
    if (method.name, rule) == ("la", "standard"):
        # log N is hundreds of times the scores' spread here, so tau is in units that match the range of iota*.
        unit = float(np.ptp(tune(mixture, "la", method.rho).offsets) / np.ptp(np.log(mixture.counts)))
    return _outcomes(
        mixture,
        [(tune(mixture, method.name, method.rho, rule, gamma=x, tau=x * unit), method.rho) for x in STRENGTHS],
        seeds,
    )


def dimension(request: Request) -> None:
    """fig:1. Worst-class error against the dimension."""
    instances = {
        "Common classes have weaker signals": (_COUNTS, [0.5, 0.3, 0.2, 0.1]),
        "Common classes have stronger signals": (_COUNTS, [0.5, 0.7, 0.9, 1.1]),
        "Less imbalance": ([20, 35, 80, 100], [0.4, 0.3, 0.25, 0.2]),
    }
    methods, points = [Method("ce"), Method("ce", 1.0), *SWEPT], []
    for name, dim in track([(name, dim) for name in instances for dim in np.logspace(3, 7, 9).round()], "dimension"):
        mixture = Mixture(*instances[name], dim)
        gamma = min(
            np.arange(21) / 10,
            key=lambda gamma: predict_errors(mixture, tune(mixture, "cdt", gamma=gamma)).worst_class_error,
        )
        settings = [
            (tune(mixture, method.name, method.rho, gamma=gamma if method.name == "cdt" else 1), method.rho)
            for method in methods
        ]
        points += [
            _point(_WORST, name, method.label, dim, outcome)
            for method, outcome in zip(methods, _outcomes(mixture, settings, request.seeds or 10))
        ]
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
    return [
        _point(METRIC_NAMES[metric], name, method.label, x, outcome, metric)
        for name, method in track([(name, method) for name in instances for method in SWEPT], "strength")
        for x, outcome in zip(STRENGTHS, _sweep(name, method, "theory", request.seeds or 5))
        for metric in metrics
    ]


def strength(request: Request) -> None:
    """fig:2. The three metrics against the tuning strength."""
    points = _strength_points(request, [list(INSTANCES)[index] for index in (2, 0, 1)], list(METRIC_NAMES))
    draw_grid(request, "strength", "Linear classification at d = 100,000", points, method_looks(SWEPT), STRENGTH_LABEL)


def instances(request: Request) -> None:
    """fig:gmm_summary. The same on all five instances."""
    points = _strength_points(request, list(INSTANCES), list(METRIC_NAMES))
    draw_grid(request, "instances", "Linear classification at d = 100,000", points, method_looks(SWEPT), STRENGTH_LABEL)


def tuning(request: Request) -> None:
    """fig:standard_vs_theoretical_gmm. Standard against theoretical tuning."""
    looks = {"standard": (PALETTE[5], "--"), "theoretical": (PALETTE[7], "-")}
    cases = [(name, method) for method in SWEPT if method.name != "cdt" for name in INSTANCES]
    points = [
        _point(method.label, name, label, x, outcome)
        for name, method in track(cases, "tuning")
        for label, rule in zip(looks, ("standard", "theory"))
        for x, outcome in zip(STRENGTHS, _sweep(name, method, rule, request.seeds or 5))
    ]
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
    points = [
        point
        for name, method in track([(name, method) for method in SWEPT for name in INSTANCES], "per_class")
        for x, outcome in zip(STRENGTHS, _sweep(name, method, "theory", request.seeds or 5))
        for point in _class_points(method.label, name, names, x, outcome)
    ]
    draw_grid(request, "per_class", "Class errors under theoretical tuning", points, class_looks(names), STRENGTH_LABEL)


def imbalance(request: Request) -> None:
    """appendix:fig:max_margin. Maximum margin against the imbalance ratio."""
    names, methods, points = (
        ["class 0 (largest)", "class 1", "class 2", "class 3 (smallest)"],
        [Method("ce"), Method("ce", 1.0)],
        [],
    )
    for ratio in track([1, 1.1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, 100], "imbalance"):
        counts = profile_counts("exponential", 4, 200, ratio)
        outcomes = _outcomes(
            Mixture(counts, 1.2 / np.sqrt(counts)),
            [(Adjustment(), method.rho) for method in methods],
            request.seeds or 5,
        )
        points += [
            point
            for method, outcome in zip(methods, outcomes)
            for point in _class_points("Class error", method.label, names, ratio, outcome)
        ]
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
    methods, points = [Method("ce"), Method("ma"), Method("la")], []
    cases = [(method, float(penalty)) for method in methods for penalty in np.logspace(0, 7, 15)]
    for name in track(["4: weak aligned", "2: reversed signals"], "rho"):
        settings = [(tune(INSTANCES[name], method.name, penalty), penalty) for method, penalty in cases]
        points += [
            _point(_WORST, name, method.label, penalty, outcome)
            for (method, penalty), outcome in zip(cases, _outcomes(INSTANCES[name], settings, request.seeds or 5))
        ]
    draw_grid(
        request,
        "rho",
        f"The bias penalty, where √d = {math.sqrt(1e5):.0f}",
        points,
        method_looks(methods),
        "ρ",
        log_x=True,
    )
