"""Forecasts and plans against really adding the examples."""

from pathlib import Path

import numpy as np

import tailmargin as tm
from measurements.misses import DATA, DEFAULTS, Predicting, coverage, mean_misses, print_by_set, records_by_set
from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.problems.draws import Problem, draw_sizes, pool_of, prepared_sets
from measurements.store import Record
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.labelling.planning import default_forecast

# Classes, the largest class and the ratio: as large as leaves four times as many examples to add.
_STARTS = {"digits": (10, 30, 6), "banking77": (40, 25, 5), "cifar100_dinov2": (25, 40, 8)}
_USUAL_START = (10, 100, 20)
_BUDGET = 0.6  # of the starting size


class Forecasts(Predicting):
    """The estimate at the start, and the forecast for each way of adding examples."""

    def measure(self, folder: Path) -> Record:
        counts = profile_counts("exponential", *_STARTS.get(self.data, _USUAL_START))
        pool = draw_sizes(pool_of(self.data, folder), np.full(len(counts), 4 * counts[0]), self.seed)
        start = pool.first(counts)
        forecast = default_forecast(start.X, start.y)
        budget = int(_BUDGET * counts.sum())
        wanted = {
            "twice": 2 * counts,
            "four times": 4 * counts,
            "planned": counts + forecast.plan(budget),
            "topped up": _topped_up(counts, budget),
            "random": counts + np.random.default_rng(self.seed).multinomial(budget, counts / counts.sum()),
        }
        now = forecast.now.to_dict()
        records = [{"case": "now", "measured": _test_errors(start), "predicted": now}]
        for case, sizes in wanted.items():
            possible = np.minimum(sizes, np.bincount(pool.y))
            measured = _test_errors(pool.first(possible))
            predicted = forecast.at(possible).to_dict()
            records.append({"case": case, "measured": measured, "predicted": predicted, "no_change": now})
        return {"records": records}


def _topped_up(counts: Array, budget: int) -> Array:
    """Return the class sizes (c,) after giving each of `budget` examples to the smallest class."""
    sizes = counts.copy()
    for _ in range(budget):
        sizes[sizes.argmin()] += 1
    return sizes


def _test_errors(problem: Problem) -> Array:
    model = tm.TailMarginClassifier().fit(problem.X, problem.y)
    return problem.errors(model.predict(problem.X_test))


def _of_estimates(records: list[Record]) -> list[float]:
    now = [record for record in records if record["case"] == "now"]
    return [*mean_misses(now, "predicted"), coverage(now)]


def _of_forecasts(records: list[Record]) -> list[float]:
    def worst_class(case: str) -> float:
        return float(np.mean([max(record["measured"]) for record in records if record["case"] == case]))

    later = [record for record in records if record["case"] != "now"]
    *_, if_no_change = mean_misses(later, "no_change")
    ratios = [worst_class("planned") / worst_class(other) for other in ("random", "topped up")]
    return [*mean_misses(later, "predicted"), coverage(later), if_no_change, *ratios]


def _run(options: Options) -> None:
    names = prepared_sets(options.data, options.folder)
    sets = records_by_set([Forecasts(name, seed) for name in names for seed in options.seeds], options)
    header = ["class", "worst", "balanced", "coverage"]
    print_by_set("estimated_errors_", header, sets, _of_estimates)
    print_by_set("Forecasts", [*header, "balanced, if no change", "plan/random", "plan/topped up"], sets, _of_forecasts)


MEASUREMENT = Measurement(_run, STORE_OPTIONS, {"data": DATA}, DEFAULTS)
