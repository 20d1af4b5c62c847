"""Priors, sets of classes, novelty, checks of batches, and the cost of keeping no examples."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import tailmargin as tm
from measurements.new_data import batches, rows
from measurements.new_data.chatbot import print_chatbot
from measurements.new_data.examples import cost_of_keeping_none
from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.printing import print_frame
from measurements.problems.catalogue import GROUPS as GROUPS
from measurements.problems.catalogue import SETS, SETS_AND_GROUPS
from measurements.problems.draws import Problem, draw, prepared_sets
from measurements.problems.sources import Rows, rows_of
from measurements.store import Record, Task, results_of
from tailmargin.exceptions import InputError as InputError
from tailmargin.terminal import print_table as print_table

PARTS = ("priors", "sets", "novelty", "check", "examples")


def _fitted(problem: Problem) -> tm.Model:
    with TemporaryDirectory() as folder:
        tm.TailMarginClassifier().fit(problem.X, problem.y).save(Path(folder) / "model")
        return tm.load(Path(folder) / "model")


def _without_a_third(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return the problem with a third of its classes left out of training. Their test rows are labelled -1."""
    classes = problem.y.max() + 1
    known = np.sort(rng.permutation(classes)[round(classes / 3) :])
    numbers = np.full(classes, -1)
    numbers[known] = np.arange(len(known))
    trained = np.flatnonzero(numbers[problem.y] >= 0)
    X = rows_of(problem.X, trained)
    return replace(problem, X=X, y=numbers[problem.y[trained]], y_test=numbers[problem.y_test])


def _figures_of(problem: Problem, parts: Sequence[str], seed: int) -> dict[str, dict[str, float]]:
    figures = {}
    fewer = _without_a_third(problem, np.random.default_rng(seed))
    if "examples" in parts:
        figures["examples"] = cost_of_keeping_none(problem, fewer if fewer.y.max() > 0 else None)
    if set(parts) == {"examples"}:
        return figures
    model = _fitted(problem)
    if "priors" in parts:
        figures["priors"] = rows.priors(model, problem)
    if "sets" in parts:
        figures["sets"] = rows.sets(model, problem, seed)
    has_fewer = fewer.y.max() > 0 and bool({"novelty", "check"} & set(parts))
    of_fewer = _fitted(fewer) if has_fewer else None
    if "novelty" in parts:
        found = {} if of_fewer is None else rows.unseen_classes_found(of_fewer, fewer)
        figures["novelty"] = found | rows.ordinary_rows_lost(model, problem)
    if "check" in parts:
        rng = np.random.default_rng(seed)
        figures["check"] = batches.unshifted(model, problem, rng) | batches.other_units(model, problem, rng)
        figures["check"] |= {} if of_fewer is None else batches.with_novel_rows(of_fewer, fewer, rng)
    return figures


@dataclass(frozen=True)
class NewData(Task):
    """The figures of each of these `parts` on one draw. They are measured together, since they share their models."""

    data: str
    shape: str
    seed: int
    parts: tuple[str, ...]

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return draw(self.data, folder, self.shape, self.seed).contents

    def measure(self, folder: Path) -> Record:
        problem = draw(self.data, folder, self.shape, self.seed)
        with warnings.catch_warnings(action="ignore"):
            return {"data": self.data, **_figures_of(problem, self.parts, self.seed)}


def _print_part(part: str, records: list[Record]) -> None:
    """Print each set's means over its shapes and draws, and then the means over the sets of each kind."""
    by_set = pd.DataFrame([{"data": each["data"], **each[part]} for each in records]).groupby("data", sort=False).mean()
    unshifted = by_set[[not SETS[name].shifted for name in by_set.index]]
    kinds = ["all tables" if SETS[name].is_table else "all unshifted others" for name in unshifted.index]
    table = pd.concat([by_set, unshifted.groupby(np.array(kinds)).mean()]).rename_axis("data")
    if part == "sets":  # one row for each method
        table.columns = pd.MultiIndex.from_tuples([name.split(": ") for name in table.columns], names=["method", None])
        table = table.stack("method", future_stack=True)
    print(f"\n# {part.capitalize()}")
    print_frame(table)


def _run(options: Options) -> None:
    names = prepared_sets(options.data, options.folder)
    tasks = [
        NewData(name, shape, seed, options.only)
        for name in names
        for shape in SETS[name].shapes
        for seed in options.seeds
    ]
    records = results_of(tasks, options)
    for part in options.only:
        _print_part(part, records)
    if "sofmattress" in names:
        print_chatbot(options.folder)


MEASUREMENT = Measurement(
    _run,
    STORE_OPTIONS,
    {"only": PARTS, "data": SETS_AND_GROUPS},
    Options(only=PARTS, seeds=(0, 1, 2)),
)
