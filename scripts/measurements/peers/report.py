"""The tables of the comparison."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from measurements.metrics import share_inside
from measurements.peers.methods import EMBEDDING_PEERS, FEW_CLASS_PEERS, TABLE_PEERS
from measurements.printing import print_frame
from measurements.problems.catalogue import SETS
from measurements.store import Record
from tailmargin.terminal import print_table

_AUDIT_FIGURES = ["average_precision", "wrong_flagged", "right_flagged", "rare_right_flagged"]


def report(records: list[Record]) -> None:
    """Print every table that these records allow. A set's figure is the mean over its shapes and draws."""
    everything = pd.DataFrame([record | _summaries(record) for record in records])
    is_audit = everything["method"].isin(["audit", "cleanlab"])
    for is_table, fits in everything[~is_audit].groupby(everything["shape"] == "table"):
        for condition, measured in fits.groupby("condition", sort=False):
            print(f"\n# {'Tables' if is_table else 'Embeddings'}, {condition}")
            if condition == "copies":
                _print_cost_of_copies(fits)
                continue
            _print_errors(measured[~measured["method"].isin(FEW_CLASS_PEERS) | is_table])
            _print_against_peers(measured, TABLE_PEERS if is_table else EMBEDDING_PEERS)
            if not is_table:
                _print_against_probe(measured)
                _print_few_classes(measured)
            if condition == "clean":
                _print_estimates(measured[measured["method"] == "default"])
    if is_audit.any():
        print("\n# Audits")
        means = everything[is_audit].groupby(["data", "method"], sort=False)[_AUDIT_FIGURES].mean()
        print_frame(means)


def _summaries(record: Record) -> dict[str, float]:
    """Return a fit's summaries of its class errors, and how well its estimate met them if it made one."""
    if "class_error" not in record:
        return {}
    errors = np.array(record["class_error"])
    summaries = {"worst": errors.max(), "balanced": errors.mean(), "rare_error": errors[record["rare"]].mean()}
    if "predicted" not in record:
        return summaries
    said = record["predicted"]
    return summaries | {
        "estimated": said["balanced_error"],
        "balanced_held": share_inside(said["balanced_error_interval"], errors.mean()),
        "worst_held": share_inside(said["worst_class_error_interval"], errors.max()),
        "class_miss": np.abs(said["class_error"] - errors).mean(),
        "class_held": share_inside(said["interval"], errors),
        "warned": float(bool(record["warnings"])),
    }


def _by_set(fits: pd.DataFrame, figure: str) -> pd.DataFrame:
    """Return a figure's mean for each set and method."""
    return fits.pivot_table(figure, "data", "method", sort=False)


def _by_seed(fits: pd.DataFrame, figure: str) -> pd.DataFrame:
    """Return a figure's mean for each seed and method, with the sets weighted equally."""
    return fits.pivot_table(figure, ["seed", "data"], "method").groupby("seed").mean()


def _print_errors(fits: pd.DataFrame) -> None:
    worst, balanced = (_by_set(fits, figure) for figure in ("worst", "balanced"))
    for table in (worst, balanced):
        table.loc["mean"] = table.mean()
    cells = worst.map("{:.3f}".format) + ", " + balanced.map("{:.3f}".format)
    cells.loc["seconds"] = _by_set(fits, "seconds").mean().map("{:.1f}".format)
    print_frame(cells.rename_axis("worst, balanced"))


def _ratio(top: pd.Series, bottom: pd.Series) -> str:
    """Return the ratio of two means over seeds, with its standard error to first order."""
    ratio = top.mean() / bottom.mean()
    return f"{ratio:.3f} ± {((top - ratio * bottom) / bottom.mean()).sem():.3f}"


def _print_against_peers(fits: pd.DataFrame, peers: Sequence[str]) -> None:
    """Print the default's worst class over the best peer's, which is the one whose mean on these sets is lowest."""
    by_seed = _by_seed(fits, "worst")
    peers = [peer for peer in peers if peer in by_seed]
    best = by_seed[peers].mean().idxmin()
    print(f"Worst class over that of the best peer, {best}: {_ratio(by_seed['default'], by_seed[best])}")
    own_best = _by_set(fits, "worst")[peers].idxmin(axis=1)
    of_own_best = _by_seed(fits[fits["method"] == fits["data"].map(own_best)].assign(method="own"), "worst")["own"]
    print(f"Over that of each set's own best peer: {_ratio(by_seed['default'], of_own_best)}")
    for ours, peer in (
        ("default", "probe"),
        ("offset_boosting", "boosting"),
        ("offset_plain_boosting", "plain_boosting"),
    ):
        if ours in by_seed and peer in by_seed:
            print(f"{ours} over {peer}: {_ratio(by_seed[ours], by_seed[peer])}")


def _print_for_each_set(fits: pd.DataFrame, header: list[str], row: Callable[[pd.DataFrame], Sequence[object]]) -> None:
    print_table(["data", *header], [[name, *row(of_set)] for name, of_set in fits.groupby("data", sort=False)])


def _print_against_probe(fits: pd.DataFrame) -> None:
    def excess(of_set: pd.DataFrame) -> list[str]:
        by_seed = (_by_seed(of_set, figure) for figure in ("worst", "balanced"))
        differences = (each["default"] - each["probe"] for each in by_seed)
        return [f"{each.mean():+.3f} ± {each.sem():.3f}" for each in differences]

    _print_for_each_set(fits, ["worst, less the probe's", "balanced, less the probe's"], excess)


def _print_few_classes(fits: pd.DataFrame) -> None:
    """Print every method's errors on the problems that the slow peers ran on."""
    problem = fits["data"] + " " + fits["shape"]
    shared = problem.isin(problem[fits["method"].isin(FEW_CLASS_PEERS)])
    if shared.any():
        print("\nWith few classes:")
        _print_errors(fits[shared])


def _print_estimates(fits: pd.DataFrame) -> None:
    """Print how well the estimates met the test errors, where the test rows are like the training rows."""
    columns = ["balanced", "estimated", "balanced_held", "worst_held", "class_miss", "class_held", "calibration_error"]
    means = fits.groupby("data", sort=False)[[*columns, "warned"]].mean()
    means.insert(2, "ratio", means["estimated"] / means["balanced"])
    means.loc["mean, unshifted"] = means[[not SETS[name].shifted for name in means.index]].mean()
    print_frame(means)


def _print_cost_of_copies(fits: pd.DataFrame) -> None:
    def row(of_set: pd.DataFrame) -> list[float]:
        errors = of_set.groupby("condition")["rare_error"].mean()
        copied = of_set[of_set["condition"] == "copies"]
        return [errors.get("clean"), errors["copies"], *copied[["class_held", "balanced_held", "warned"]].mean()]

    ours = fits[fits["method"] == "default"]
    ours = ours[ours["data"].isin(ours.loc[ours["condition"] == "copies", "data"])]
    _print_for_each_set(ours, ["rare classes, clean", "with copies", "class_held", "balanced_held", "warned"], row)
