"""Compare TailMarginClassifier with what people use today. Peers' measurements are kept in --out and reused."""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from measure import measure
from peers import PEERS
from problems import IMAGE_SETS, PAPER_SHAPES, SHAPES, TABLES

from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.terminal import print_table, working

METHODS = (*PEERS, "ma", "default")
Records = dict[str, list[dict[str, Any]]]  # each method's, in the order of the seeds


def _values(records: Records, method: str, key: str = "worst_class_error") -> Array:
    return np.array([record[key] for record in records[method]], dtype=float)


def _with_error(values: Array) -> str:
    return f"{values.mean():.3f}" + (f" ± {values.std(ddof=1) / len(values) ** 0.5:.3f}" if len(values) > 1 else "")


def _best_peer(records: Records) -> str:
    """Picked on the test error, which favours the peers."""
    return min(PEERS, key=lambda peer: _values(records, peer).mean())


def _shares(records: Records, method: str) -> Array:
    """Their mean is the ratio of the mean errors, and their spread is that ratio's, to first order."""
    ours, theirs = _values(records, method), _values(records, _best_peer(records))
    ratio = ours.mean() / theirs.mean()
    return ratio + (ours - ratio * theirs) / theirs.mean()


def _summary(group: list[Records]) -> list[Any]:
    shares = [
        _with_error(np.mean([_shares(records, method) for records in group], axis=0)) for method in ("default", "ma")
    ]
    balanced = np.mean(
        [
            [_values(records, method, "balanced_error").mean() for method in ("default", _best_peer(records))]
            for records in group
        ],
        axis=0,
    )
    misses, covered = [], []
    for records in group:
        errors, interval = _values(records, "default", "class_error"), _values(records, "default", "interval")
        misses += list(np.abs(_values(records, "default", "estimate") - errors).ravel())
        covered += list(((interval[..., 0] <= errors) & (errors <= interval[..., 1])).ravel())
    return [*shares, *balanced, np.mean(misses), np.mean(covered)]


def report(cases: dict[tuple[str, str], Records]) -> None:
    print("Worst-class test error, with its standard error over seeds:")
    print_table(
        ["data", "shape", *METHODS, "share of best peer"],
        [
            [
                *case,
                *(_with_error(_values(records, method)) for method in METHODS),
                _with_error(_shares(records, "default")),
            ]
            for case, records in cases.items()
        ],
        left=(0, 1),
    )
    groups = defaultdict(list)
    for (_, shape), records in cases.items():
        groups[
            "paper's profiles" if shape in PAPER_SHAPES else "tables" if shape == "table" else "other shapes"
        ].append(records)
    print()
    print_table(
        ["problems", "default's share", "fixed MA's", "balanced error", "best peer's", "estimate's miss", "coverage"],
        [[name, *_summary(group)] for name, group in {**groups, "all": list(cases.values())}.items()],
    )
    print("\nMean seconds of one core for a fit, tuning included:")
    print_table(
        ["problems", *METHODS],
        [
            [
                name,
                *(f"{np.mean([_values(records, method, 'seconds') for records in group]):.2f}" for method in METHODS),
            ]
            for name, group in groups.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    parser.add_argument("--embeddings", type=Path, help="an .npz of CIFAR-10 features, in place of its pixels")
    parser.add_argument("--data", nargs="+", choices=(*IMAGE_SETS, *TABLES), default=(*IMAGE_SETS, *TABLES))
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=range(10), help="default: 0 to 9; develop on 100 and above"
    )
    parser.add_argument("--out", type=Path, default=Path("outputs/comparison"))
    parser.add_argument("--jobs", type=int, default=-1, help="fits at once (default: one for each core)")
    options = parser.parse_args()
    tasks = [
        (name, shape, seed, method)
        for name in options.data
        for shape in (["table"] if name in TABLES else options.shapes)
        for seed in options.seeds
        for method in METHODS
    ]
    cases: dict[tuple[str, str], Records] = defaultdict(lambda: defaultdict(list))
    with working("Fitting") as show:
        records = Parallel(options.jobs, return_as="generator")(
            delayed(measure)(*task, options.embeddings, options.out) for task in tasks
        )
        for done, record in enumerate(records, start=1):
            cases[record["data"], record["shape"]][record["method"]].append(record)
            show(f"{done} of {len(tasks)}")
    report(cases)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
