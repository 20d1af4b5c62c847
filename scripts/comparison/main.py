"""Compare TailMarginClassifier with what people use today. Measurements are kept in --out and reused."""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from comparison.measure import measure
from comparison.peers import TABLE_PEERS, VECTOR_PEERS
from comparison.problems import NAMES, shapes
from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.terminal import print_table, working

Records = dict[str, list[dict[str, Any]]]  # each method's, on one dataset
_METRICS = ("worst_class_error", "balanced_error")
# Peers that refit on resampled copies or pairs of classes take minutes where classes are many or pixels are.
_QUICK_PEERS = ("probe", "class_mean", "logistic")
_SLOW_SETS = ("cifar10", "banking77", "cifar100_embeddings")
_FEW_SEEDS = {"cifar100_embeddings": 1}  # all of it is used, so there is one draw


def _methods(name: str) -> list[str]:
    if shapes(name) == ["table"]:
        return [*TABLE_PEERS, "offset_boosting", "plain_boosting", "offset_plain_boosting", "default"]
    return [*(_QUICK_PEERS if name in _SLOW_SETS else (*VECTOR_PEERS, "fixed_ma")), "default"]


def _mean(records: Records, method: str, key: str) -> float:
    return float(np.mean([record[key] for record in records[method]])) if method in records else np.nan


def _by_seed(sets: dict[str, Records], methods: dict[str, str], key: str) -> Array:
    """The mean over the datasets of each one's method. A dataset with fewer seeds repeats its own mean."""
    seeds = sorted({record["seed"] for records in sets.values() for record in records["default"]})

    def mean(records: list[dict[str, Any]], seed: int) -> float:
        return float(
            np.mean([each[key] for each in records if each["seed"] == seed] or [each[key] for each in records])
        )

    return np.array([np.mean([mean(sets[name][method], seed) for name, method in methods.items()]) for seed in seeds])


def _share(sets: dict[str, Records], ours: str, peers: dict[str, str]) -> str:
    """The ratio of the mean worst-class errors, with its standard error over seeds to first order."""
    top, bottom = (_by_seed(sets, methods, _METRICS[0]) for methods in (dict.fromkeys(sets, ours), peers))
    ratio = top.mean() / bottom.mean()
    error = np.std((top - ratio * bottom) / bottom.mean(), ddof=1) / len(top) ** 0.5 if len(top) > 1 else np.nan
    return f"{ratio:.3f} ± {error:.3f}"


def report(sets: dict[str, Records], peers: tuple[str, ...], single: bool) -> None:
    """The best peer is picked on test error, which favours the peers: a `single` one, or one for each dataset."""
    methods = list(dict.fromkeys(method for records in sets.values() for method in (*peers, *records)))
    for key in (*_METRICS, "seconds"):
        rows = {name: [_mean(records, method, key) for method in methods] for name, records in sets.items()}
        rows["mean"] = np.mean(list(rows.values()), axis=0).tolist()
        print(f"\n{key}")
        print_table(
            ["data", *methods], [[name, *row] for name, row in rows.items() if key != "seconds" or name == "mean"]
        )

    def best(among: list[Records]) -> str:
        return peers[int(np.nanargmin([np.mean([_mean(each, peer, _METRICS[0]) for each in among]) for peer in peers]))]

    chosen = {name: best(list(sets.values()) if single else [records]) for name, records in sets.items()}
    print(f"\nThe default's share of best peer's worst-class error: {_share(sets, 'default', chosen)}")
    for peer in ("boosting", "plain_boosting") if single else ():
        print(f"Offsets on {peer}, against it alone: {_share(sets, f'offset_{peer}', dict.fromkeys(sets, peer))}")
    rows = {}
    for name, records in sets.items():
        pairs = [(record["predicted"], np.array(record["class_error"])) for record in records["default"]]
        misses = np.mean([np.abs(said["class_error"] - true).mean() for said, true in pairs])
        inside = np.mean(
            [np.mean([low <= e <= high for (low, high), e in zip(said["interval"], true)]) for said, true in pairs]
        )
        bias = np.mean([said["balanced_error"] - true.mean() for said, true in pairs])
        rows[name] = [misses, bias, inside, _mean(records, "default", "calibration_error")]
    rows["mean"] = np.mean(list(rows.values()), axis=0).tolist()
    print_table(
        ["data", "estimate's miss", "bias", "coverage", "calibration error"],
        [[name, *row] for name, row in rows.items()],
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    parser.add_argument("--embeddings", type=Path, default=Path(), help="the folder of the three .npz files")
    parser.add_argument("--data", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--methods", nargs="+", help="measure only these, and print no report")
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=range(5), help="default: 0 to 4; develop on 100 and above"
    )
    parser.add_argument("--out", type=Path, default=Path("outputs/comparison"))
    parser.add_argument("--jobs", type=int, default=-1, help="fits at once (default: one for each core)")
    options = parser.parse_args()
    tasks = [
        (name, shape, seed, method)
        for name in options.data
        for shape in shapes(name)
        for seed in options.seeds[: _FEW_SEEDS.get(name)]
        for method in _methods(name)
        if method in (options.methods or [method])
    ]
    found: dict[bool, dict[str, Records]] = defaultdict(lambda: defaultdict(dict))
    with working("Fitting") as show:
        records = Parallel(options.jobs, return_as="generator")(
            delayed(measure)(*task, options.embeddings, options.out) for task in tasks
        )
        for done, record in enumerate(records, start=1):
            found[record["shape"] == "table"][record["data"]].setdefault(record["method"], []).append(record)
            show(f"{done} of {len(tasks)}")
    for tables, sets in () if options.methods else found.items():
        report(sets, TABLE_PEERS if tables else VECTOR_PEERS, single=tables)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
