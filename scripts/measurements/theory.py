"""Both theories of the mixture, and the tuning that they give, against the mean of many simulations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

import tailmargin as tm
from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.problems.sources import Rows
from measurements.store import Record, Task, results_of
from tailmargin.checks import Array
from tailmargin.terminal import print_table, show
from tailmargin.theory.predict import THEORIES
from tailmargin.theory.rules import METHODS
from tailmargin.theory.simulate import Sample
from tailmargin.theory.training_sets import TrainingSet

_CASES = 24  # for each seed
_STANDARD_ERROR = 0.004  # of every class's mean, at which there are enough simulations
_LEAST_SIMULATIONS = 20
_MOST_SIMULATIONS = 600
_TARGET = 0.02
_RANGES = ((0.1, 1), (1, 10), (10, 100), (100, 1000))
_DEFAULT_COUNTS = [5, 50, 100, 200]
_SIGNALS = {"equal": [0.5] * 4, "reversed": [0.5, 0.3, 0.2, 0.1]}


def _simulated(mixture: tm.Mixture, adjustment: tm.Adjustment, rho: float, ridge: float) -> Array:
    """Return the class errors (simulations, c) of enough training sets."""
    errors: list[Array] = []
    for seed in range(_MOST_SIMULATIONS):
        drawn = TrainingSet(Sample.draw(mixture, seed), seed, None)
        fit = tm.solve_margin(drawn.kernel_matrix(), drawn.sample.labels, adjustment, rho, ridge)
        errors.append(drawn.errors_of(fit.coef, fit.bias)(adjustment.offsets).class_error)
        if len(errors) >= _LEAST_SIMULATIONS and np.std(errors, axis=0).max() < _STANDARD_ERROR * len(errors) ** 0.5:
            break
    return np.array(errors)


@dataclass(frozen=True)
class RandomCase(Task):
    """A random mixture and method. Every third has a class of five, and the others' smallest has ten."""

    seed: int
    case: int

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return ()

    def measure(self, folder: Path) -> Record:
        rng = np.random.default_rng([self.seed, self.case])
        ratio = 10 ** rng.uniform(-1, 3)
        spectrum = rng.choice([0, 0.5, 1])
        is_slow = spectrum and ratio > 30  # since a spectrum is simulated in all its dimensions
        c = int(rng.choice([2, 3] if is_slow else [2, 3, 4, 6, 10]))
        largest = 20 if is_slow else rng.choice([30, 100, 200 if c <= 4 else 60])
        counts = np.geomspace(10 if self.case % 3 else 5, largest, c).round()
        noise = rng.uniform(0.7, 1.5, c) if rng.random() < 0.5 else 1.0
        dim = max(c, round(ratio * counts.sum()))
        mixture = tm.Mixture(counts, rng.uniform(0.3, 1.5, c), dim, spectrum=spectrum, noise=noise)
        rho = rng.choice([1, math.inf])
        ridge = rng.choice([0, 0, 0.1, 1] if ratio > 1 else [0.01, 0.1, 1])
        adjustment = tm.tune(mixture, METHODS[self.case % len(METHODS)], rho, gamma=rng.choice([0.5, 1]))
        measured = _simulated(mixture, adjustment, rho, ridge).mean(axis=0)
        misses = {
            each: tm.predict_errors(mixture, adjustment, rho, ridge, each).class_error - measured for each in THEORIES
        }
        return {"ratio": ratio, "counts": counts, "dim": dim, "spectrum": spectrum, **misses}


def _print_grid(options: Options) -> None:
    records = results_of([RandomCase(seed, case) for seed in options.seeds for case in range(_CASES)], options)
    ratios = np.concatenate([np.full(len(record["counts"]), record["ratio"]) for record in records])
    counts, full, paper = (np.abs(np.concatenate([each[key] for each in records])) for key in ("counts", *THEORIES))
    parts = {f"d/N {low:g} to {high:g}": (counts >= 10) & (low <= ratios) & (ratios < high) for low, high in _RANGES}
    parts |= {"of ten or more": counts >= 10, "of five": counts == 5}
    rows = [
        [
            name,
            int(at.sum()),
            full[at].mean(),
            full[at].max(),
            int((full[at] > _TARGET).sum()),
            paper[at].mean(),
            paper[at].max(),
        ]
        for name, at in parts.items()
        if at.any()
    ]
    show(f"\nMisses of the class errors on {len(records)} mixtures")
    print_table(["classes", "number", "full: mean", "largest", f"over {_TARGET}", "paper: mean", "largest"], rows)


@dataclass(frozen=True)
class Tuning(Task):
    """The worst of the classes' mean errors under each rule, with as many dimensions as examples."""

    signals: str
    method: str
    rho: float

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return ()

    def measure(self, folder: Path) -> Record:
        mixture = tm.Mixture(_DEFAULT_COUNTS, _SIGNALS[self.signals], sum(_DEFAULT_COUNTS))
        adjustments = {rule: tm.tune(mixture, self.method, self.rho, rule) for rule in ("theory", "optimal")}
        return {rule: _simulated(mixture, each, self.rho, 0.0).mean(axis=0).max() for rule, each in adjustments.items()}


def _print_tuning(options: Options) -> None:
    tasks = [Tuning(*case) for case in product(_SIGNALS, METHODS[1:], (math.inf, 1.0))]
    rows = [
        [
            task.signals,
            task.method,
            f"{task.rho:g}",
            worst["theory"],
            worst["optimal"],
            worst["optimal"] / worst["theory"],
        ]
        for task, worst in zip(tasks, results_of(tasks, options))
    ]
    show("\nThe simulated worst class at d = N")
    print_table(["signals", "method", "rho", "the paper's rule", "optimal", "ratio"], rows)


_PARTS = {"grid": _print_grid, "tuning": _print_tuning}


def _run(options: Options) -> None:
    for part in options.only:
        _PARTS[part](options)


MEASUREMENT = Measurement(_run, STORE_OPTIONS, {"only": _PARTS}, Options(only=tuple(_PARTS)))
