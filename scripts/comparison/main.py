"""Compare TailMarginClassifier with what people use today. Measurements are kept in --out until the code changes."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from joblib import Parallel, delayed
from problems.catalogue import DEVELOPMENT, REPORTING, SETS
from problems.draws import CONDITIONS, pool_of
from problems.store import add_store_options

from comparison.measure import Task, measure
from comparison.peers import EMBEDDING_PEERS, FEW_CLASS_PEERS, TABLE_PEERS
from comparison.report import report
from tailmargin.exceptions import InputError
from tailmargin.terminal import working

_GROUPS = {"reporting": REPORTING, "development": DEVELOPMENT}
_FEW_CLASSES = 10


def _methods(name: str, shape: str, condition: str, folder: Path) -> Sequence[str]:
    """Return the methods to measure on one kind of problem."""
    if shape == "table":
        offsets = ("offset_boosting", "plain_boosting", "offset_plain_boosting")
        return (*TABLE_PEERS, *offsets, "default") if condition == "clean" else ()
    if condition == "clean":
        sizes = SETS[name].shapes[shape]
        has_few_classes = not isinstance(sizes, float) and len(sizes) <= _FEW_CLASSES
        return (*EMBEDDING_PEERS, *(FEW_CLASS_PEERS if has_few_classes else ()), "fixed_ma", "default")
    if condition == "copies":
        return () if pool_of(name, folder).near_copies is None else ("default",)
    return ("cleanlab", "audit") if condition == "wrong8" else ("probe", "default")


def _tasks(options: argparse.Namespace) -> Iterator[Task]:
    for name in dict.fromkeys(name for given in options.data for name in _GROUPS.get(given, [given])):
        pool_of(name, options.folder)  # encodes the set once, before the workers want it
        for shape in SETS[name].shapes:
            for condition in options.conditions:
                methods = _methods(name, shape, condition, options.folder)
                wanted = [method for method in methods if method in (options.methods or methods)]
                yield from (Task(name, shape, condition, seed, method) for seed in options.seeds for method in wanted)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    parser.add_argument(
        "--data",
        nargs="+",
        choices=[*_GROUPS, *SETS],
        default=["reporting"],
        help="default: reporting. Choose designs and constants on development alone",
    )
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=CONDITIONS)
    parser.add_argument("--methods", nargs="+", help="measure only these, and print no report")
    add_store_options(parser, seeds=5, out=Path("outputs/comparison"))
    options = parser.parse_args()

    tasks = list(_tasks(options))
    records = []
    with working("Fitting") as show:
        jobs = (delayed(measure)(task, options.folder, options.out) for task in tasks)
        for record in Parallel(options.jobs, return_as="generator")(jobs):
            records.append(record)
            show(f"{len(records)} of {len(tasks)}")
    if not records:
        raise InputError("None of these methods and conditions applies to this data. Leave one of the options out.")
    if not options.methods:
        report(records)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
