"""A run's `theory` against its test errors, over profiles, backbones, losses and strengths."""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import binom

from measurements.misses import DATA, DEFAULTS, Predicting, coverage, mean_misses, print_by_set, records_by_set
from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.problems.draws import Problem, draw_sizes, pool_of, prepared_sets
from measurements.store import Record
from tailmargin.datasets.draws import profile_counts
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.margin_scores import held_out_scores
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.margin.space import Space
from tailmargin.output import Output
from tailmargin.report.style import PALETTE, legend, panels, save
from tailmargin.theory.measured import KernelSummary
from tailmargin.theory.rules import counts_rule

_PROFILES = {
    "digits": [("exponential", 10, 100, 20), ("modified", 10, 100, 20), ("step", 10, 100, 10)],
    "banking77": [("exponential", 77, 100, 20)],
    "cifar100_dinov2": [("exponential", 100, 500, 100)],
}
_TEN_CLASSES = [
    ("exponential", 10, 500, 100),
    ("modified", 10, 500, 100),
    ("step", 10, 200, 20),
    ("exponential", 10, 200, 5),
]
# Settings that differ only in their offsets follow each other, and so share a solve.
_SETTINGS = [
    ("ce", 0.0),
    ("la", 0.0),
    ("ma", 0.5),
    ("ma_la", 0.5),
    ("ma", 0.75),
    ("ma", 1.0),
    ("cdt", 0.25),
    ("cdt", 0.5),
]
_BACKBONES = ("rbf", "rbf", "linear with a ridge", "rbf with a ridge and no bias")
_OFFSETS_ONLY = ("la", "ma_la")
_MOST_SEEDS = {"cifar100_dinov2": 2}  # a sweep on all of CIFAR-100-LT takes minutes


class Sweeps(Predicting):
    """A sweep over the settings for each profile. The backbones take turns."""

    def measure(self, folder: Path) -> Record:
        records = []
        for index, profile in enumerate(_PROFILES.get(self.data, _TEN_CLASSES)):
            backbone = _BACKBONES[(self.seed + index) % len(_BACKBONES)]
            problem = draw_sizes(pool_of(self.data, folder), profile_counts(*profile), self.seed)
            records += [{"problem": [*profile, backbone, self.seed], **record} for record in _sweep(problem, backbone)]
        return {"records": records}


def _sweep(problem: Problem, backbone: str) -> list[Record]:
    X = problem.X
    y = problem.y
    space = Space(X, y, median_distance(X) / 2 if backbone.startswith("rbf") else None)
    summary = KernelSummary.of_kernel(space.matrix, y)
    K_test = np.concatenate(list(Kernel(X, space.width).test_blocks(problem.X_test)))
    rho, ridge = (1.0, 0.0) if backbone == "rbf" else (np.inf, 0.1 * space.variance)
    records = []
    for method, gamma in _SETTINGS:
        adjustment = counts_rule(np.bincount(y), method, gamma)
        start = time.process_time()
        if method not in _OFFSETS_ONLY:
            margin = space.problem(ridge)
            fit = margin.solve(adjustment, rho, 1e-6)
            solving = time.process_time() - start
            held_out = held_out_scores(margin, fit, adjustment, rho, find_first_copies(X, y))
        predicted = estimate_errors(held_out, adjustment.offsets).to_dict()
        solves = None if method in _OFFSETS_ONLY else (time.process_time() - start) / solving
        scores = K_test @ fit.coef + fit.bias - adjustment.offsets
        records.append(
            {
                "measured": problem.errors(scores.argmax(axis=1)),
                "tested": np.bincount(problem.y_test),
                "predicted": predicted,
                "class_means": summary.predict(adjustment, rho, ridge).to_dict(),
                "solves": solves,
            }
        )
    return records


def _regret(records: list[Record], key: str) -> float:
    """Return what it costs the worst class to pick a problem's setting by the prediction `key`, against the oracle."""
    problems = defaultdict(list)
    for record in records:
        problems[str(record["problem"])].append(record)
    regrets = []
    for settings in problems.values():
        picked = min(settings, key=lambda record: record[key]["worst_class_error"])
        oracle = min(max(record["measured"]) for record in settings)
        regrets.append(max(picked["measured"]) - oracle)
    return float(np.mean(regrets))


def _test_noise(records: list[Record]) -> float:
    """Return the class miss that the test set's size would cause even if the true errors were known."""
    misses = []
    for seed, record in enumerate(records):
        wrong = binom.rvs(record["tested"], record["measured"], random_state=seed)
        misses.append(np.abs(wrong / record["tested"] - record["measured"]).mean())
    return float(np.mean(misses))


def _of_auto(records: list[Record]) -> list[float]:
    misses = mean_misses(records, "predicted")
    solves = float(np.mean([record["solves"] for record in records if record["solves"]]))
    return [*misses, coverage(records), _regret(records, "predicted"), _test_noise(records), solves]


def _of_class_means(records: list[Record]) -> list[float]:
    return [*mean_misses(records, "class_means"), _regret(records, "class_means")]


def _draw_picture(sets: dict[str, list[Record]], stem: Path) -> Path:
    """Plot the measured errors against the predicted ones, and return the picture's path."""
    theories = {"predicted": "theory=auto", "class_means": "theory=class_means"}
    metrics = {"worst_class_error": "Worst-class", "balanced_error": "Balanced"}
    figure, axes = panels(2, 2, 3.6, 3.2)
    for row, (key, theory) in zip(axes, theories.items()):
        for ax, (metric, name) in zip(row, metrics.items()):
            summary = np.max if metric == "worst_class_error" else np.mean
            for records, colour in zip(sets.values(), PALETTE):
                predicted = [record[key][metric] for record in records]
                measured = [summary(record["measured"]) for record in records]
                ax.plot(predicted, measured, ".", color=colour, markersize=2.5, alpha=0.6)
            ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
            ax.set(title=f"{name} error, {theory}", xlabel="Predicted", ylabel="Measured")
            ax.title.set_fontsize(9)
    legend(figure, {name: (colour, "-") for name, colour in zip(sets, PALETTE)}, key=False)
    return save(figure, stem, Output("measure", force=True))


def _run(options: Options) -> None:
    names = prepared_sets(options.data, options.folder)
    tasks = [Sweeps(name, seed) for name in names for seed in options.seeds[: _MOST_SEEDS.get(name)]]
    sets = records_by_set(tasks, options)
    header = ["class", "worst", "balanced"]
    print_by_set("theory=auto", [*header, "coverage", "regret", "test noise", "solves"], sets, _of_auto)
    print_by_set("theory=class_means", [*header, "regret"], sets, _of_class_means)
    print(f"Picture: {_draw_picture(sets, options.out / 'prediction')}")


MEASUREMENT = Measurement(_run, STORE_OPTIONS, {"data": DATA}, DEFAULTS)
