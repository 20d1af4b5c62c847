"""What unlabelled rows bring: suggested labels, a pool to learn from, and class names."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import pandas as pd

from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.pool import learning, suggesting
from measurements.pool.draws import SHARES, draw
from measurements.printing import print_frame
from measurements.problems.catalogue import GROUPS as GROUPS
from measurements.problems.catalogue import SETS, SETS_AND_GROUPS
from measurements.problems.draws import pool_of, prepared_sets
from measurements.problems.sources import Rows
from measurements.store import Record, Task, results_of
from tailmargin.exceptions import InputError as InputError
from tailmargin.terminal import print_table as print_table

PARTS = ("suggest", "find", "pool", "names")
_CLASSES = 25
_ALL_CLASSES = 100


@dataclass(frozen=True)
class Case(Task):
    """Each method's figures in one `part`, on one draw of a set. The `title` tells the set's cases apart."""

    part: str
    data: str
    seed: int
    title: str = ""
    classes: int = _CLASSES
    most_labels: int = 2
    shares: str = "like"

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return pool_of(self.data, folder).contents

    def measure(self, folder: Path) -> Record:
        drawn = draw(self.data, folder, self.seed, self.classes, self.most_labels, self.shares)
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            if self.part == "suggest":
                return suggesting.errors_by_rule(drawn, self.seed, with_peers=not SETS[self.data].is_table)
            if self.part == "find":
                return suggesting.labels_to_find_every_class(drawn, self.seed)
            if self.part == "pool":
                return learning.errors_with_the_pool(drawn, with_peers=self.classes == _CLASSES)
            return learning.errors_with_names(self.data, folder, drawn)


def _cases(part: str, data: str, seed: int) -> Iterator[Case]:
    source = SETS[data].source
    if part == "pool":
        for shares in SHARES:
            yield Case(part, data, seed, shares, most_labels=20, shares=shares)
        yield Case(part, data, seed, "like, 2 labels a class")
        if "all" in SETS[data].shapes and data not in ("goemotions", "sofmattress"):
            yield Case(part, data, seed, "like, all classes", _ALL_CLASSES, most_labels=20)
    elif part != "names":
        yield Case(part, data, seed)
    elif source is not None and source.encoder is not None and source.encoder.noun == "texts":
        yield Case(part, data, seed, "2 labels a class")
        yield Case(part, data, seed, "20 to 2", most_labels=20)


def _print_part(part: str, records: pd.DataFrame) -> None:
    """Print the means over the draws. Of a peer's settings, only the best on each set's test rows is shown."""
    keys = ["data", "case", "method"]
    means = records.dropna(axis=1, how="all").groupby(keys, sort=False).mean().reset_index()
    if "balanced" in means:
        peers = means["method"].str.split("/").str[0]
        means = means.loc[means.groupby(["data", "case", peers], sort=False)["balanced"].idxmin()]
    print(f"\n# {part.capitalize()}")
    print_frame(means.set_index(keys))


def _run(options: Options) -> None:
    names = prepared_sets(options.data, options.folder)
    for part in options.only:
        cases = [case for name in names for seed in options.seeds for case in _cases(part, name, seed)]
        records = [
            {"data": case.data, "case": case.title, "method": method, **figures}
            for case, methods in zip(cases, results_of(cases, options))
            for method, figures in methods.items()
        ]
        if records:
            _print_part(part, pd.DataFrame(records))


MEASUREMENT = Measurement(_run, STORE_OPTIONS, {"only": PARTS, "data": SETS_AND_GROUPS}, Options(only=PARTS))
