"""Every method's predicted errors on one training set."""

from typing import Any

import numpy as np

from tailmargin.auto import search
from tailmargin.auto.fitting import Tuning
from tailmargin.theory.estimate import EstimatedErrors
from tailmargin.theory.rules import counts_rule

_TAUS = np.arange(1, 13) / 4
_GAMMAS = {"ma": (0.0, 0.25, 0.5, 0.75, 1.0), "cdt": (0.25, 0.5, 0.75)}

Predicted = tuple[dict[str, Any], EstimatedErrors]


def predict_methods(tuning: Tuning) -> list[Predicted]:
    """Each method's best strength under the paper's rule, and `auto`, best first. All use auto's kernel."""
    problem, counts = tuning.best.space.problem(tuning.best.ridge, warm_start=True), np.bincount(tuning.labels)
    found: list[Predicted] = [({"method": "auto"}, tuning.errors)]
    for method, gamma in ((method, gamma) for method, gammas in _GAMMAS.items() for gamma in gammas):
        tuning.progress(f"{method} at gamma {gamma:g}")
        adjustment = counts_rule(counts, method, gamma)
        solution = problem.solve(adjustment, tuning.rho, 1e-3)
        held_out = search.held_out(problem, solution, adjustment, tuning.rho, groups=tuning.groups)
        strength = {"gamma": gamma} if gamma else {}
        found.append(({"method": method if gamma else "ce", **strength}, held_out.errors(adjustment.offsets)))
        if method == "ma" and gamma < 1:
            mixed = "ma_la" if gamma else "la"
            found += [
                (
                    {"method": mixed, **strength, "tau": tau},
                    held_out.errors(counts_rule(counts, mixed, gamma, tau).offsets),
                )
                for tau in _TAUS
            ]
    best: dict[str, Predicted] = {}
    for entry in sorted(
        found, key=lambda entry: entry[1].cost(tuning.options.objective.replace("minimax", "worst_class_error"))
    ):
        best.setdefault(entry[0]["method"], entry)
    return list(best.values())
