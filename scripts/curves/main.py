"""Set predicted training curves beside measured ones. Measurements are kept in --out until the code changes."""

import argparse
import sys
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from problems.catalogue import REPORTING, SETS
from problems.store import ALL_CODE, add_store_options, digest_of_code, kept
from threadpoolctl import threadpool_limits

from curves import embeddings, mixtures
from tailmargin.exceptions import InputError
from tailmargin.terminal import print_table

Record = dict[str, Any]
Task = tuple[Any, ...]


def _measure(task: Task, measure: Callable[..., Record], options: Namespace) -> Record:
    name = "-".join(map(str, task)).replace(" ", "")
    with threadpool_limits(1):
        return kept(options.out, name, (digest_of_code(ALL_CODE), str(options.epochs)), partial(measure, *task))


def _measure_all(tasks: list[Task], measure: Callable[..., Record], options: Namespace) -> list[tuple[Task, Record]]:
    measure = partial(measure, epochs=options.epochs)
    return list(zip(tasks, Parallel(options.jobs)(delayed(_measure)(task, measure, options) for task in tasks)))


def _on_mixtures(options: Namespace) -> None:
    losses = options.losses or mixtures.LOSSES
    tasks = [
        (loss, model, mixture, list(options.seeds))
        for model in options.models
        for mixture in mixtures.MODELS[model][1]
        for loss in losses
    ]
    misses = defaultdict(list)
    for (loss, model, *_), record in _measure_all(tasks, mixtures.measure, options):
        misses[loss, model].append(mixtures.miss(record))
    print("\nThe mean miss of the class errors, on the mixture where it is largest")
    rows = [[loss, *(max(misses[loss, model]) for model in options.models)] for loss in losses]
    print_table(["loss", *options.models], rows)


def _on_embeddings(options: Namespace) -> None:
    tasks = [
        (name, shape, loss, seed)
        for seed in options.seeds
        for name in options.data
        for shape in embeddings.shapes_of(name)
        for loss in options.losses or embeddings.LOSSES
    ]
    measured = _measure_all(tasks, partial(embeddings.measure, folder=options.folder), options)
    for title, position in (("data", 0), ("loss", 2)):
        records = defaultdict(list)
        for task, record in measured:
            records[task[position]].append([*embeddings.misses(record), *embeddings.worst_classes(record)])
        print()
        header = [title, "class", "balanced", "coverage", "worst class, kept", "best", "last"]
        print_table(header, [[name, *np.mean(values, axis=0).tolist()] for name, values in records.items()])


def main() -> None:
    parts = {"mixtures": _on_mixtures, "embeddings": _on_embeddings}
    embedded = [name for name, entry in SETS.items() if entry.source is not None]
    parser = argparse.ArgumentParser(prog="scripts/validate-curves", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--data", nargs="+", choices=embedded, default=[name for name in embedded if name in REPORTING])
    parser.add_argument("--losses", nargs="+", choices=mixtures.LOSSES)
    parser.add_argument("--models", nargs="+", choices=mixtures.MODELS, default=list(mixtures.MODELS))
    parser.add_argument("--epochs", type=int, default=10, help="of 100 steps (default: %(default)s)")
    add_store_options(parser, seeds=5, out=Path("outputs/curves"))
    options = parser.parse_args()
    for part in options.only:
        parts[part](options)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
