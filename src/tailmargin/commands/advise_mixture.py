"""`tailmargin advise --counts ... --signals ...`."""

import json
import math
from argparse import Namespace
from typing import Any

from tailmargin.checks import bias_penalty, number
from tailmargin.files import strict
from tailmargin.terminal import print_table, show, working
from tailmargin.theory.advice import Option, Requirement, examples_needed, rank_methods
from tailmargin.theory.mixture import Mixture


def _numbers(name: str, words: list[str]) -> list[float]:
    """Return the numbers given to the flag `name`, which may be written as `5 50`, `5,50` or `[5,50]`."""
    entries = " ".join(words).strip("[]").replace(",", " ").split()
    return [number(f"Every entry of {name}", entry) for entry in entries]


def _method_overrides(option: Option, objective: str) -> str:
    """Return the overrides that make train.py use the method of `option`."""
    words = [f"loss={option.method}"]
    if option.tuning == "optimal":
        words.append("loss.tuning=optimal")
        if objective != "worst_class_error":
            words.append(f"loss.objective={objective}")
    if math.isfinite(option.rho):
        words.append(f"backbone.rho={option.rho:g}")
    return " ".join(words)


def _dataset_overrides(mixture: Mixture) -> str:
    """Return the overrides that make train.py draw its data from `mixture`."""
    counts = ",".join(map(str, mixture.counts.tolist()))
    signals = ",".join(map(str, mixture.signals.tolist()))
    return f"dataset.counts=[{counts}] dataset.signals=[{signals}] dataset.dim={mixture.dim}"


def main(options: Namespace) -> None:
    """Print the methods in order of their predicted errors, and the counts that reach `--target` if it is given."""
    signals = _numbers("--signals", options.signals)
    counts = _numbers("--counts", options.counts)
    mixture = Mixture(counts, signals[0] if len(signals) == 1 else signals, options.dim or 1e5)
    with working("Optimising every method"):
        ranked = rank_methods(mixture, bias_penalty(options.rho or "1", "--rho"), options.objective)
        needed = None if options.target is None else examples_needed(mixture, options.target)
    if options.json:
        _print_json(mixture, ranked, options.objective, needed, options.target)
        return
    _print_methods(mixture, ranked, options.objective)
    if needed is not None:
        _print_requirement(mixture, needed, options.target)


def _print_json(
    mixture: Mixture, ranked: list[Option], objective: str, needed: Requirement | None, target: float | None
) -> None:
    answer: dict[str, Any] = {
        "format_version": 1,
        "counts": mixture.counts,
        "signals": mixture.signals,
        "dim": mixture.dim,
        "methods": [
            {
                "method": option.method,
                "tuning": option.tuning,
                "rho": option.rho,
                **option.errors.to_dict(),
                "adjustment": option.adjustment.to_dict(),
                "overrides": f"{_dataset_overrides(mixture)} {_method_overrides(option, objective)}",
            }
            for option in ranked
        ],
    }
    if needed is not None:
        answer["target"] = {
            "target": target,
            "reachable": needed.counts is not None,
            "counts": needed.counts,
            "more": None if needed.counts is None else needed.counts - mixture.counts,
            "worst_class_error": needed.worst_class_error,
        }
    show(json.dumps(strict(answer), indent=1))


def _print_methods(mixture: Mixture, ranked: list[Option], objective: str) -> None:
    rows = [
        [
            option.method,
            "no" if math.isinf(option.rho) else "yes",
            option.errors.worst_class_error,
            option.errors.balanced_error,
            option.errors.macro_f1,
            _method_overrides(option, objective),
        ]
        for option in ranked
    ]
    print_table(["method", "bias", "worst", "balanced", "F1", "overrides"], rows, left=(0, 1, 5))
    show(f"\nRun a row with: python train.py {_dataset_overrides(mixture)} OVERRIDES")


def _print_requirement(mixture: Mixture, needed: Requirement, target: float) -> None:
    if needed.counts is None:
        show(
            f"\nNo number of examples brings the worst class to {target:g}: with unlimited data it is "
            f"{needed.worst_class_error:.3f}."
        )
    elif (needed.counts == mixture.counts).all():
        show(f"\nNo more examples are needed: optimal ma_la already reaches {needed.worst_class_error:.3f}.")
    else:
        show(
            f"\nWith these counts, optimal ma_la without a bias brings the worst class to "
            f"{needed.worst_class_error:.3f}:"
        )
        print_table(
            ["class", "has", "more", "total"],
            zip(range(len(needed.counts)), mixture.counts, needed.counts - mixture.counts, needed.counts),
        )
