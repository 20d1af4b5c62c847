"""Bounds on an error, and costs, against calibration splits and tuned thresholds."""

import pandas as pd

from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.printing import print_frame
from measurements.problems.catalogue import SETS_AND_GROUPS
from measurements.problems.draws import prepared_sets
from measurements.requirements.draws import BOUND, RARE_ROWS, candidates
from measurements.requirements.tasks import FALSE_ALARM_BOUND, Draw, Ours, Peers
from measurements.store import Record, results_of
from tailmargin.exceptions import InputError

_PEERS_SEEDS = 5  # since they take ten times as long
_CELL = ["data", "rare_rows"]


def _run(options: Options) -> None:
    cells = [
        (name, rare_rows)
        for name in prepared_sets(options.data, options.folder)
        for rare_rows in RARE_ROWS
        if len(candidates(name, options.folder, rare_rows))
    ]
    if not cells:
        raise InputError("No class of this data is large enough to test a bound on. Give --data other sets.")
    tasks: list[Draw] = [Ours(*cell, seed) for seed in options.seeds for cell in cells]
    tasks += [Peers(*cell, seed) for seed in options.seeds[:_PEERS_SEEDS] for cell in cells]
    report(tasks, results_of(tasks, options))


def report(tasks: list[Draw], records: list[Record]) -> None:
    rows = pd.DataFrame(
        [task.data, task.rare_rows, *name.split(": "), *errors, record["rare_share"]]
        for task, record in zip(tasks, records)
        for name, errors in record["errors"].items()
    ).set_axis([*_CELL, "aim", "method", "false_alarms", "misses", "rare_share"], axis=1)

    bounded = rows[rows["aim"] == "bound"].assign(held=lambda each: each["misses"] <= BOUND)
    ours = bounded[bounded["method"] == "ours"]
    print(
        f"A bound of {BOUND} on misses, which we refused in {sum(isinstance(t, Ours) for t in tasks) - len(ours)} draws"
    )
    promises = bounded.groupby("method")["held"].agg(held="mean", draws="size")
    print_frame(_beside_ours(bounded, "false_alarms").join(promises))
    print_frame(ours.groupby("rare_rows")[["held", "false_alarms"]].mean())

    held = rows.loc[rows["aim"] == "false alarms", "false_alarms"] <= FALSE_ALARM_BOUND
    print(f"\nA bound of {FALSE_ALARM_BOUND} on false alarms held in {held.sum()} of {len(held)} draws.")

    for aim, costed in rows[rows["aim"].str.startswith("cost")].groupby("aim"):
        share = costed["rare_share"]
        cost = int(str(aim).split()[1]) * share * costed["misses"] + (1 - share) * costed["false_alarms"]
        print(f"\nAt a {aim} for a miss")
        print_frame(_beside_ours(costed.assign(cost=cost), "cost"))


def _beside_ours(rows: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Return each method's mean `measure` over the sets and sizes, and ours on the same ones as a share of it."""
    means = rows.pivot_table(measure, _CELL, "method").dropna(subset="ours")
    ours = means.notna().mul(means["ours"], axis=0).where(means.notna())
    return pd.DataFrame({measure: means.mean(), "ours over it": ours.mean() / means.mean()})


MEASUREMENT = Measurement(_run, STORE_OPTIONS, {"data": SETS_AND_GROUPS}, Options(seeds=tuple(range(10))))
