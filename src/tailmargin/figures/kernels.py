"""The RBF kernel on the three image sets."""

import numpy as np

from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.problem import Problem
from tailmargin.experiment.settings import Settings
from tailmargin.experiment.shared import Shared
from tailmargin.figures.grid import (
    STRENGTH_LABEL,
    STRENGTHS,
    SWEPT,
    Point,
    Request,
    draw_grid,
    method_looks,
    write,
)
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.margin_scores import held_out_scores
from tailmargin.margin.kernels import median_distance
from tailmargin.margin.space import Space
from tailmargin.report.style import literal, panels
from tailmargin.terminal import track
from tailmargin.theory.rules import counts_rule

_SETS = {"cifar10": "CIFAR-10", "mnist": "MNIST", "fashion_mnist": "FashionMNIST"}
# Shares of the median distance, so that they suit any encoder. For CLIP on CIFAR-10, they are the paper's 5 to 8.
_WIDTHS = (0.625, 0.75, 0.875, 1.0)


def _config(request: Request, *overrides: str) -> Settings:
    return request.settings(["encoder=clip", *overrides, *request.overrides])


def _problem(settings: Settings, share: float, shared: Shared) -> Problem:
    """Return the RBF problem whose width is this `share` of the median distance."""
    learner = settings.learner(settings.data(shared), shared)
    assert isinstance(learner, KernelLearner)
    features = learner.features
    space = Space(features.train, learner.data.train.labels, share * median_distance(features.train))
    return Problem(learner.data, space, features.test, learner.ridge, warm_start=True)


def kernels(request: Request) -> None:
    """fig:CIFAR10_kernel and its siblings. Kernel matrices with their distance from theory."""
    figure, axes = panels(len(_SETS), len(_WIDTHS), 2.6, 2.6)
    records = []
    shared = Shared()
    for row, (name, title) in zip(axes, _SETS.items()):
        config = _config(request, f"dataset={name}", "dataset.n_max=100", "dataset.ratio=1", "dataset.test_counts=1")
        for ax, share in zip(row, _WIDTHS):
            problem = _problem(config, share, shared)
            distance = problem.summary.distance_from_theory()
            picture = ax.imshow(problem.K, cmap="viridis", vmin=0, vmax=1)
            ax.set_title(
                f"width {problem.space.width:.3g} ({share:g} × median)\ndistance from theory {distance:.1f}",
                fontsize=9,
            )
            ax.set(xticks=[], yticks=[], ylabel=title if share == _WIDTHS[0] else "")
            records.append(
                {
                    "dataset": name,
                    "share_of_median": share,
                    "width": problem.space.width,
                    "distance_from_theory": distance,
                }
            )
    figure.colorbar(picture, ax=axes, shrink=0.5, label="kernel value")
    figure.suptitle(literal(f"RBF kernels, sorted by class, on {config.encoder.describe()}"), fontsize=10)
    write(request, "kernels", figure, records)


def kernel_sweeps(request: Request) -> None:
    """fig:3, fig:kernel_experiemnt and its siblings. Worst-class error against strength, for each width and profile."""
    shared = Shared()
    for name, title in _SETS.items():
        found: dict[tuple[str, str, str, float], list[tuple[float, float]]] = {}
        cases = [
            (profile, seed, share)
            for profile in ("exponential", "modified")
            for seed in range(request.seeds or 1)
            for share in _WIDTHS
        ]
        for profile, seed, share in track(cases, f"kernel_sweeps on {title}"):
            config = _config(request, f"dataset={name}", f"dataset.profile={profile}", f"seed={seed}")
            problem = _problem(config, share, shared)
            for method, x in ((method, x) for method in SWEPT for x in STRENGTHS):
                adjustment = counts_rule(problem.data.counts, method.name, x, x)
                fit = problem.solve(adjustment, method.rho, 1e-6)[0]
                measured = problem.test_errors(problem.scorer(fit.coef, fit.bias), adjustment.offsets)
                held_out = held_out_scores(problem.margin, fit, adjustment, method.rho)
                predicted = estimate_errors(held_out, adjustment.offsets)
                key = (f"Worst-class error\n{profile} profile", f"width {share:g} × median distance", method.label, x)
                found.setdefault(key, []).append((measured.worst_class_error, predicted.worst_class_error))
        points = [
            Point.of(*key, [pair[0] for pair in pairs], np.mean(pairs, axis=0)[1]) for key, pairs in found.items()
        ]
        draw_grid(
            request,
            f"kernel_sweeps_{name}",
            f"{title}, RBF kernel on {config.encoder.describe()}",
            points,
            method_looks(SWEPT),
            STRENGTH_LABEL,
            theory=False,
        )
