"""Set predicted and forecast errors beside measured ones. Measurements are kept in --out until the code changes."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from problems.draws import pool_of
from problems.store import ALL_CODE, add_store_options, digest_of_code, digest_of_data, kept
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from tailmargin.exceptions import InputError
from tailmargin.output import Output
from tailmargin.report.style import PALETTE, legend, panels, save
from tailmargin.terminal import print_table
from validation import forecasts, predictions

Records = list[dict[str, Any]]
_PARTS = {"predictions": predictions.measure, "forecasts": forecasts.measure}
SETS = ("cifar10", "fashion_mnist", "mnist", "digits", "cifar10_efficientnet", "banking77", "cifar100_dinov2")
_SLOW_SEEDS = 2  # a sweep on all of CIFAR-100-LT takes minutes


def _measure(part: str, name: str, seed: int, folder: Path, out: Path) -> Records:
    def measure() -> dict[str, Any]:
        with threadpool_limits(1):
            return {"records": _PARTS[part](name, folder, seed)}

    pool = pool_of(name, folder)
    digests = digest_of_code(ALL_CODE), digest_of_data(pool.features, pool.labels, pool.is_test)
    return kept(out, f"{part}-{name}-{seed}", digests, measure)["records"]


def _misses(records: Records, key: str) -> list[float]:
    """Of class errors, the worst class and balanced error."""
    pairs = [(record[key], np.array(record["measured"])) for record in records]
    return np.mean(
        [
            [
                np.abs(said["class_error"] - true).mean(),
                abs(said["worst_class_error"] - true.max()),
                abs(said["balanced_error"] - true.mean()),
            ]
            for said, true in pairs
        ],
        axis=0,
    ).tolist()


def _coverage(records: Records) -> float:
    ends = [(*np.transpose(record["predicted"]["interval"]), record["measured"]) for record in records]
    return float(np.mean([((low <= true) & (true <= high)).mean() for low, high, true in ends]))


def _regret(records: Records, key: str) -> float:
    """What picking a problem's setting by `key` costs, against the oracle."""
    problems = defaultdict(list)
    for record in records:
        problems[str(record["problem"])].append((record[key]["worst_class_error"], max(record["measured"])))
    return float(
        np.mean(
            [min(pairs, key=lambda pair: pair[0])[1] - min(true for _, true in pairs) for pairs in problems.values()]
        )
    )


def _test_noise(records: Records) -> float:
    """The class miss that the test set's size would cause even if the true errors were known."""
    draws = [binom.rvs(record["tested"], record["measured"], random_state=i) for i, record in enumerate(records)]
    return float(
        np.mean([np.abs(wrong / each["tested"] - each["measured"]).mean() for wrong, each in zip(draws, records)])
    )


def _table(title: str, header: list[str], sets: dict[str, Records], row: Callable[[Records], list[float]]) -> None:
    rows = {name: row(records) for name, records in sets.items()}
    rows["mean"] = np.mean(list(rows.values()), axis=0).tolist()
    print(f"\n{title}")
    print_table(["data", *header], [[name, *values] for name, values in rows.items()])


def _report_predictions(sets: dict[str, Records], out: Path) -> None:
    def row(records: Records) -> list[float]:
        solves = float(np.mean([record["solves"] for record in records if record["solves"]]))
        return [
            *_misses(records, "predicted"),
            _coverage(records),
            _regret(records, "predicted"),
            _test_noise(records),
            solves,
        ]

    _table("theory=auto", ["class", "worst", "balanced", "coverage", "regret", "test noise", "solves"], sets, row)
    _table(
        "theory=class_means",
        ["class", "worst", "balanced", "regret"],
        sets,
        lambda records: [*_misses(records, "class_means"), _regret(records, "class_means")],
    )
    figure, axes = panels(2, 2, 3.6, 3.2)
    for axs, (key, title) in zip(axes, (("predicted", "theory=auto"), ("class_means", "theory=class_means"))):
        for ax, (metric, name, summary) in zip(
            axs, (("worst_class_error", "Worst-class", max), ("balanced_error", "Balanced", np.mean))
        ):
            for records, colour in zip(sets.values(), PALETTE):
                points = np.array([[record[key][metric], summary(record["measured"])] for record in records])
                ax.plot(*points.T, ".", color=colour, markersize=2.5, alpha=0.6)
            ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
            ax.set(title=f"{name} error, {title}", xlabel="Predicted", ylabel="Measured")
            ax.title.set_fontsize(9)
    legend(figure, {name: (colour, "-") for name, colour in zip(sets, PALETTE)}, key=False)
    print(f"Picture: {save(figure, out / 'prediction', Output('validate', force=True))}")


def _report_forecasts(sets: dict[str, Records], out: Path) -> None:
    def row(records: Records) -> list[float]:
        later = [record for record in records if record["case"] != "now"]
        worst = {
            case: np.mean([max(record["measured"]) for record in records if record["case"] == case])
            for case in ("planned", "random", "topped up")
        }
        shares = [worst["planned"] / worst[other] for other in ("random", "topped up")]
        return [*_misses(later, "predicted"), _coverage(later), _misses(later, "no_change")[2], *shares]

    def now(records: Records) -> list[float]:
        records = [record for record in records if record["case"] == "now"]
        return [*_misses(records, "predicted"), _coverage(records)]

    header = ["class", "worst", "balanced", "coverage"]
    _table("estimated_errors_", header, sets, now)
    _table("Forecasts", [*header, "balanced, if no change", "plan/random", "plan/topped up"], sets, row)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--data", nargs="+", choices=SETS, default=SETS)
    add_store_options(parser, seeds=10, out=Path("outputs/validation"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.only:
        tasks = [
            (name, seed)
            for name in options.data
            for seed in options.seeds[: _SLOW_SEEDS if (part, name) == ("predictions", "cifar100_dinov2") else None]
        ]
        found = Parallel(options.jobs)(delayed(_measure)(part, *task, options.folder, options.out) for task in tasks)
        sets: dict[str, Records] = defaultdict(list)
        for (name, _), records in zip(tasks, found):
            sets[name] += records
        (_report_predictions if part == "predictions" else _report_forecasts)(sets, options.out)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
