"""Measure priors, sets, novelty, checks and the cost of keeping no examples. --out keeps them for the same code."""

import argparse
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from problems.catalogue import GROUPS, SETS
from problems.draws import Problem, draw, prepared_sets
from problems.store import ALL_CODE, add_store_options, digest_of_code, kept
from threadpoolctl import threadpool_limits

import tailmargin as tm
from tailmargin.exceptions import InputError
from tailmargin.terminal import print_table
from unseen import batches, rows
from unseen.chatbot import print_chatbot
from unseen.examples import cost_of_keeping_none
from unseen.peers import rows_of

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


def figures_of(problem: Problem, parts: Sequence[str], seed: int) -> dict[str, Any]:
    figures: dict[str, Any] = {}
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


def _measure(name: str, shape: str, seed: int, options: Namespace) -> dict[str, Any]:
    def figures() -> dict[str, Any]:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return figures_of(draw(name, options.folder, SETS[name].shapes[shape], seed), options.parts, seed)

    digests = digest_of_code(ALL_CODE), *options.parts
    return {"data": name, **kept(options.out, f"{name}-{shape}-{seed}", digests, figures)}


def _print_part(part: str, records: list[dict[str, Any]]) -> None:
    """Print each set's means over its shapes and draws, and then the means over the sets of each kind."""
    by_set = pd.DataFrame([{"data": each["data"], **each[part]} for each in records]).groupby("data", sort=False).mean()
    unshifted = by_set[[not SETS[name].shifted for name in by_set.index]]
    kinds = ["all tables" if SETS[name].source is None else "all unshifted others" for name in unshifted.index]
    table = pd.concat([by_set, unshifted.groupby(np.array(kinds)).mean()]).rename_axis("data")
    if part == "sets":  # one row for each method
        table.columns = pd.MultiIndex.from_tuples([name.split(": ") for name in table.columns], names=["method", None])
        table = table.stack("method", future_stack=True)
    print(f"\n# {part.capitalize()}")
    flat = table.reset_index()
    print_table(list(flat.columns), flat.to_numpy(), left=range(table.index.nlevels))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/validate-new-data", description=__doc__)
    parser.add_argument("--data", nargs="+", choices=[*GROUPS, *SETS], default=["reporting"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add_store_options(parser, seeds=3, out=Path("outputs/new-data"))
    options = parser.parse_args()
    names = prepared_sets(options.data, options.folder)
    tasks = [(name, shape, seed) for name in names for shape in SETS[name].shapes for seed in options.seeds]
    records = Parallel(options.jobs)(delayed(_measure)(*task, options) for task in tasks)
    for part in options.parts:
        _print_part(part, records)
    if "sofmattress" in names:
        print_chatbot(options.folder)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
