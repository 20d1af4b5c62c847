"""How far predicted errors are from measured ones, for `predictions` and `forecasts`.

A record has the `measured` class errors (c,), and one or more predictions as `Errors.to_dict` gives them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from measurements.metrics import share_inside
from measurements.options import Options
from measurements.problems.draws import pool_of
from measurements.problems.sources import Rows
from measurements.store import Record, Task, results_of
from tailmargin.terminal import print_table

DATA = ("cifar10", "fashion_mnist", "mnist", "digits", "cifar10_efficientnet", "banking77", "cifar100_dinov2")
DEFAULTS = Options(data=DATA, seeds=tuple(range(10)))


@dataclass(frozen=True)
class Predicting(Task):
    """Predictions on the draw `seed` of the set `data`. The result lists them as its "records"."""

    data: str
    seed: int

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return pool_of(self.data, folder).contents


def records_by_set(tasks: Sequence[Predicting], options: Options) -> dict[str, list[Record]]:
    sets = defaultdict(list)
    for task, result in zip(tasks, results_of(tasks, options)):
        sets[task.data].extend(result["records"])
    return sets


def mean_misses(records: list[Record], key: str) -> list[float]:
    """Return the prediction `key`'s mean misses of the class errors, of the worst class and of the balanced error."""
    misses = []
    for record in records:
        said = record[key]
        measured = np.array(record["measured"])
        of_classes = np.abs(said["class_error"] - measured).mean()
        of_worst = abs(said["worst_class_error"] - measured.max())
        of_balanced = abs(said["balanced_error"] - measured.mean())
        misses.append([of_classes, of_worst, of_balanced])
    return np.mean(misses, axis=0).tolist()


def coverage(records: list[Record]) -> float:
    """Return the share of the measured class errors that their predicted intervals held."""
    return float(np.mean([share_inside(record["predicted"]["interval"], record["measured"]) for record in records]))


def print_by_set(
    title: str, header: list[str], sets: dict[str, list[Record]], row: Callable[[list[Record]], list[float]]
) -> None:
    """Print the `row` of each set's records, and the mean of those rows."""
    rows = {name: row(records) for name, records in sets.items()}
    rows["mean"] = np.mean(list(rows.values()), axis=0).tolist()
    print(f"\n{title}")
    print_table(["data", *header], [[name, *values] for name, values in rows.items()])
