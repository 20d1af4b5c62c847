"""`tailmargin advise --counts ... --signals ...`."""

import json
import math
from argparse import Namespace
from typing import Any

from tailmargin.checks import bias_penalty, number
from tailmargin.files import strict
from tailmargin.terminal import print_table, working
from tailmargin.theory.advice import Option, examples_needed, rank_methods
from tailmargin.theory.mixture import Mixture


def _numbers(name: str, words: list[str]) -> list[float]:
    """From `5 50`, `5,50` or `[5,50]`."""
    return [number(f"Every entry of {name}", word) for word in " ".join(words).strip("[]").replace(",", " ").split()]


def _overrides(option: Option, objective: str) -> str:
    words = [f"loss={option.method}"]
    if option.tuning == "optimal":
        words += ["loss.tuning=optimal"] + [f"loss.objective={objective}"] * (objective != "worst_class_error")
    return " ".join(words + [f"backbone.rho={option.rho:g}"] * math.isfinite(option.rho))


def main(options: Namespace) -> None:
    signals = _numbers("--signals", options.signals)
    mixture = Mixture(
        _numbers("--counts", options.counts), signals[0] if len(signals) == 1 else signals, options.dim or 1e5
    )
    with working("Optimising every method"):
        ranked = rank_methods(mixture, bias_penalty(options.rho or "1", "--rho"), options.objective)
        needed = None if options.target is None else examples_needed(mixture, options.target)
    data = f"dataset.counts={mixture.counts.tolist()} dataset.signals={mixture.signals.tolist()}".replace(", ", ",")
    data += f" dataset.dim={mixture.dim}"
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
                "overrides": f"{data} {_overrides(option, options.objective)}",
            }
            for option in ranked
        ],
    }
    if needed is not None:
        answer["target"] = {
            "target": options.target,
            "reachable": needed.counts is not None,
            "counts": needed.counts,
            "more": None if needed.counts is None else needed.counts - mixture.counts,
            "worst_class_error": needed.worst_class_error,
        }
    if options.json:
        print(json.dumps(strict(answer), indent=1))
        return
    print_table(
        ["method", "bias", "worst", "balanced", "F1", "overrides"],
        [
            [
                option.method,
                "no" if math.isinf(option.rho) else "yes",
                option.errors.worst_class_error,
                option.errors.balanced_error,
                option.errors.macro_f1,
                _overrides(option, options.objective),
            ]
            for option in ranked
        ],
        left=(0, 1, 5),
    )
    print(f"\nRun a row with: python train.py {data} OVERRIDES")
    if needed is None:
        return
    if needed.counts is None:
        print(
            f"\nNo number of examples brings the worst class to {options.target:g}: with unlimited data it is "
            f"{needed.worst_class_error:.3f}."
        )
    elif (needed.counts == mixture.counts).all():
        print(f"\nNo more examples are needed: optimal ma_la already reaches {needed.worst_class_error:.3f}.")
    else:
        print(
            f"\nWith these counts, optimal ma_la without a bias brings the worst class to "
            f"{needed.worst_class_error:.3f}:"
        )
        print_table(
            ["class", "has", "more", "total"],
            zip(range(len(needed.counts)), mixture.counts, needed.counts - mixture.counts, needed.counts),
        )
