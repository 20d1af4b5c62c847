"""`tailmargin advise --counts ... --signals ...`."""

import json
import math
import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from tailmargin.checks import bias_penalty, number
from tailmargin.files import strict
from tailmargin.terminal import print_table, show, working
from tailmargin.theory.advice import Option, Requirement, examples_needed, rank_methods
from tailmargin.theory.cavity.solver import MOST_CLASSES
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.optimal import best_ridge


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
    if option.ridge:
        words.append(f"backbone.ridge={option.ridge:g}")
    return " ".join(words)


def _dataset_overrides(mixture: Mixture, theory: str) -> str:
    """Return the overrides that make train.py draw its data from `mixture`, and predict by this `theory`."""
    counts = ",".join(map(str, mixture.counts.tolist()))
    signals = ",".join(map(str, mixture.signals.tolist()))
    words = [f"dataset.counts=[{counts}]", f"dataset.signals=[{signals}]", f"dataset.dim={mixture.dim}"]
    if mixture.spectrum:
        words.append(f"dataset.spectrum={mixture.spectrum}")
    if (mixture.noise != 1).any():
        words.append(f"dataset.noise=[{','.join(map(str, mixture.noise.tolist()))}]")
    if theory == "paper":
        words.append("theory=paper")
    return " ".join(words)


@dataclass(frozen=True)
class _Advice:
    """The `ranked` options by a `theory`, the best `ridge` or with the paper's theory 0, and any `needed` counts."""

    mixture: Mixture
    theory: str
    objective: str
    ridge: float
    ranked: list[Option]
    needed: Requirement | None

    @property
    def is_separable(self) -> bool:
        return not all(option.ridge for option in self.ranked)


def _one_or_each(name: str, words: list[str]) -> float | list[float]:
    values = _numbers(name, words)
    return values[0] if len(values) == 1 else values


def main(options: Namespace) -> None:
    """Print the methods in order of their predicted errors, and the counts that reach `--target` if it is given."""
    counts = _numbers("--counts", options.counts)
    signals = _one_or_each("--signals", options.signals)
    noise = _one_or_each("--noise", options.noise or ["1"])
    mixture = Mixture(counts, signals, options.dim, spectrum=options.spectrum or 0, noise=noise)
    rho = bias_penalty(options.rho or "1", "--rho")
    theory = options.theory or "full"
    if len(counts) > MOST_CLASSES and theory == "full":
        warnings.warn(
            f"Past {MOST_CLASSES} classes this is the paper's theory, which needs far more dimensions than examples.",
            stacklevel=1,
        )
        theory = "paper"
    with working("Optimising every method"):
        ridge = best_ridge(mixture, options.objective) if theory == "full" else 0.0
        ranked = rank_methods(mixture, rho, options.objective, ridge, theory)
        needed = None if options.target is None else examples_needed(mixture, options.target, ridge, theory)
    advice = _Advice(mixture, theory, options.objective, ridge, ranked, needed)
    if options.json:
        _print_json(advice, options.target)
        return
    _print_methods(advice)
    if needed is not None:
        _print_requirement(mixture, needed, options.target, ridge)


def _print_json(advice: _Advice, target: float | None) -> None:
    mixture, needed = advice.mixture, advice.needed
    of_dataset = _dataset_overrides(mixture, advice.theory)
    answer: dict[str, Any] = {
        "format_version": 1,
        "counts": mixture.counts,
        "signals": mixture.signals,
        "dim": mixture.dim,
        "spectrum": mixture.spectrum,
        "noise": mixture.noise,
        "theory": advice.theory,
        "separable": advice.is_separable,
        "best_ridge": advice.ridge,
        "methods": [
            {
                "method": option.method,
                "tuning": option.tuning,
                "rho": option.rho,
                "ridge": option.ridge,
                **option.errors.to_dict(),
                "adjustment": option.adjustment.to_dict(),
                "overrides": f"{of_dataset} {_method_overrides(option, advice.objective)}",
            }
            for option in advice.ranked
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


def _print_methods(advice: _Advice) -> None:
    rows = [
        [
            option.method,
            "no" if math.isinf(option.rho) else "yes",
            option.errors.worst_class_error,
            option.errors.balanced_error,
            option.errors.macro_f1,
            _method_overrides(option, advice.objective),
        ]
        for option in advice.ranked
    ]
    print_table(["method", "bias", "worst", "balanced", "F1", "overrides"], rows, left=(0, 1, 5))
    show(f"\nRun a row with: python train.py {_dataset_overrides(advice.mixture, advice.theory)} OVERRIDES")
    if not advice.is_separable:
        show(f"These classes cannot be separated, so every row has the best ridge, {advice.ridge:g}.")
    elif any(option.ridge for option in advice.ranked):
        show(f"The best ridge is {advice.ridge:g}.")
    elif advice.theory == "full":
        show("The classes can be separated, and no ridge does better.")


def _print_requirement(mixture: Mixture, needed: Requirement, target: float, ridge: float) -> None:
    method = f"optimal ma_la with no bias and a ridge of {ridge:g}" if ridge else "optimal ma_la without a bias"
    if needed.counts is None:
        show(
            f"\nNo number of examples brings the worst class to {target:g}: with unlimited data it is "
            f"{needed.worst_class_error:.3f}."
        )
    elif (needed.counts == mixture.counts).all():
        show(f"\nNo more examples are needed: {method} already reaches {needed.worst_class_error:.3f}.")
    else:
        show(f"\nWith these counts, {method} brings the worst class to {needed.worst_class_error:.3f}:")
        print_table(
            ["class", "has", "more", "total"],
            zip(range(len(needed.counts)), mixture.counts, needed.counts - mixture.counts, needed.counts),
        )
