"""Every method's predicted errors on one training set."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailmargin.auto.fit import Fit
from tailmargin.errors import metric_of
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.margin_scores import held_out_scores
from tailmargin.margin.problems import ROUGH_TOL
from tailmargin.margin.task import Progress
from tailmargin.theory.rules import counts_rule

_TAUS = np.arange(1, 13) / 4
_STRENGTHS = [("ma", gamma) for gamma in (0.0, 0.25, 0.5, 0.75, 1.0)] + [("cdt", gamma) for gamma in (0.25, 0.5, 0.75)]


@dataclass(frozen=True, eq=False)
class PredictedMethod:
    """`parameters` has the `method`, and its `gamma` and `tau` if it uses them."""

    parameters: dict[str, Any]
    errors: EstimatedErrors


def predict_methods(fit: Fit, progress: Progress) -> list[PredictedMethod]:
    """Return `auto` and each method at its best strength under the paper's rule, best first. All use auto's kernel."""
    candidates = [PredictedMethod({"method": "auto"}, fit.errors), *_fixed_rules(fit, progress)]
    metric = metric_of(fit.tuner.options.objective)
    best_of_method: dict[str, PredictedMethod] = {}
    for candidate in sorted(candidates, key=lambda each: each.errors.cost(metric)):
        best_of_method.setdefault(candidate.parameters["method"], candidate)
    return list(best_of_method.values())


def _fixed_rules(fit: Fit, progress: Progress) -> Iterator[PredictedMethod]:
    """Yield every method at every strength. Those that differ only in their offsets share one solve."""
    tuner = fit.tuner
    problem = tuner.best.space.problem(tuner.best.ridge, warm_start=True)
    counts = np.bincount(tuner.labels)
    for method, gamma in _STRENGTHS:
        progress(f"{method} at gamma {gamma:g}")
        adjustment = counts_rule(counts, method, gamma)
        solved = problem.solve(adjustment, tuner.rho, ROUGH_TOL)
        held_out = held_out_scores(
            problem, solved, adjustment, tuner.rho, groups=tuner.groups, by_folds=tuner.chosen.by_folds
        )

        plain: dict[str, Any] = {"method": method, "gamma": gamma} if gamma else {"method": "ce"}
        variants = [(plain, adjustment.offsets)]
        if method == "ma" and gamma < 1:
            with_offsets = "ma_la" if gamma else "la"
            for tau in _TAUS:
                offsets = counts_rule(counts, with_offsets, gamma, tau).offsets
                variants.append(({**plain, "method": with_offsets, "tau": tau}, offsets))
        for parameters, offsets in variants:
            yield PredictedMethod(parameters, estimate_errors(held_out, offsets).reordered(fit.tuner_classes))
