"""Measure texts beside other columns against each alone. Measurements are kept in --out until the code changes."""

import argparse
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from problems.catalogue import DEVELOPMENT, REPORTING
from problems.store import ALL_CODE, add_store_options, digest_of_code, kept
from threadpoolctl import threadpool_limits

from combining.pairs import measure
from tailmargin.exceptions import InputError
from tailmargin.terminal import print_table

_SETS = {
    "development": (DEVELOPMENT, ("debian_sections", "banking77")),
    "reporting": (REPORTING, ("goemotions", "hwu64")),
}
_CONDITIONS = ("text", "columns", "both", "text and noise", "columns and noise")


def _measure(task: tuple[str, str, int], options: Namespace) -> dict[str, Any]:
    with threadpool_limits(1):
        name = "-".join(map(str, task))
        return kept(options.out, name, (digest_of_code(ALL_CODE),), partial(measure, *task, options.folder))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/validate-columns", description=__doc__)
    parser.add_argument("--data", choices=_SETS, default="reporting")
    add_store_options(parser, seeds=3, out=Path("outputs/columns"))
    options = parser.parse_args()
    sets, text_sets = _SETS[options.data]
    tables = [name for name, entry in sets.items() if entry.source is None]
    rows = []
    for texts in text_sets:
        tasks = [(table, texts, seed) for table in tables for seed in options.seeds]
        records = Parallel(options.jobs)(delayed(_measure)(task, options) for task in tasks)
        errors = np.array([[record[condition] for condition in _CONDITIONS] for record in records])
        by_table = errors.reshape(len(tables), -1, *errors.shape[1:]).mean(axis=1)
        for index, metric in enumerate(("worst class", "balanced")):
            better_alone = by_table[:, :2, index].min(axis=1).mean()
            rows.append([texts, metric, *by_table[:, :, index].mean(axis=0).tolist(), better_alone])
    print_table(["texts", "error", *_CONDITIONS, "the better alone"], rows, left=(0, 1))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
