"""Measure what unlabelled rows and class names bring. Measurements are kept in --out until the code changes."""

import argparse
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from joblib import Parallel, delayed
from problems.catalogue import GROUPS, SETS
from problems.draws import prepared_sets
from problems.store import ALL_CODE, add_store_options, digest_of_code, kept
from threadpoolctl import threadpool_limits

from pools import learning, suggesting
from pools.draws import SHARES, draw
from tailmargin.exceptions import InputError
from tailmargin.terminal import print_table

PARTS = ("suggest", "find", "pool", "names")
_CLASSES = 25
_ALL_CLASSES = 100


class Case(NamedTuple):
    """One measurement's `part`, its set, its `title` among that set's, and the arguments of its draw."""

    part: str
    data: str
    title: str
    classes: int = _CLASSES
    most_labels: int = 2
    shares: str = "like"


def cases(part: str, data: str) -> Iterator[Case]:
    source = SETS[data].source
    if part == "pool":
        yield from (Case(part, data, shares, most_labels=20, shares=shares) for shares in SHARES)
        yield Case(part, data, "like, 2 labels a class")
        if source is not None and "all" in SETS[data].shapes and data not in ("goemotions", "sofmattress"):
            yield Case(part, data, "like, all classes", _ALL_CLASSES, most_labels=20)
    elif part != "names":
        yield Case(part, data, "")
    elif source is not None and source.encoder is not None and source.encoder.noun == "texts":
        yield from (Case(part, data, "2 labels a class"), Case(part, data, "20 to 2", most_labels=20))


def figures_of(case: Case, folder: Path, seed: int) -> dict[str, dict[str, float]]:
    """Return each method's figures, by their names."""
    drawn = draw(case.data, folder, seed, case.classes, case.most_labels, case.shares)
    if case.part == "suggest":
        return suggesting.errors_by_rule(drawn, seed, with_peers=SETS[case.data].source is not None)
    if case.part == "find":
        return suggesting.labels_to_find_every_class(drawn, seed)
    if case.part == "pool":
        return learning.errors_with_the_pool(drawn, with_peers=case.classes == _CLASSES)
    return learning.errors_with_names(case.data, folder, drawn)


def _measure(case: Case, seed: int, options: Namespace) -> list[dict[str, Any]]:
    def measure() -> dict[str, Any]:
        with threadpool_limits(1), warnings.catch_warnings(), redirect_stderr(StringIO()):
            warnings.simplefilter("ignore")
            return {"methods": figures_of(case, options.folder, seed)}

    name = "-".join(map(str, (*case[:3], seed)))
    methods = kept(options.out, name, (digest_of_code(ALL_CODE),), measure)["methods"]
    place = {"part": case.part, "data": case.data, "case": case.title}
    return [{**place, "method": method, **figures} for method, figures in methods.items()]


def _print_part(part: str, records: pd.DataFrame) -> None:
    """Print the means over the draws. Of a peer's settings, only the best on each set's test rows is shown."""
    keys = ["data", "case", "method"]
    means = records.drop(columns="part").dropna(axis=1, how="all").groupby(keys, sort=False).mean().reset_index()
    if "balanced" in means:
        peers = means["method"].str.split("/").str[0]
        means = means.loc[means.groupby(["data", "case", peers], sort=False)["balanced"].idxmin()]
    print(f"\n# {part.capitalize()}")
    print_table(list(means.columns), means.to_numpy(), left=range(len(keys)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/validate-pool", description=__doc__)
    parser.add_argument("--data", nargs="+", choices=[*GROUPS, *SETS], default=["reporting"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add_store_options(parser, seeds=5, out=Path("outputs/pool"))
    options = parser.parse_args()
    names = prepared_sets(options.data, options.folder)
    for part in options.parts:
        tasks = [(case, seed) for name in names for case in cases(part, name) for seed in options.seeds]
        measured = Parallel(options.jobs)(delayed(_measure)(*task, options) for task in tasks)
        if measured:
            _print_part(part, pd.DataFrame([record for records in measured for record in records]))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
