"""Learning under class imbalance, with the predicted error beside the measured one.

Names are imported on first use, so that `import tailmargin` loads neither torch, Hydra nor scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tailmargin.adjustment import Adjustment
    from tailmargin.errors import Errors
    from tailmargin.estimator import TailMarginClassifier, worst_class_error
    from tailmargin.exceptions import ConvergenceWarning, InputError, NotSeparableError
    from tailmargin.margin.solver import MarginFit, MarginSolver, solve_margin
    from tailmargin.planning import forecast_errors, plan_labels
    from tailmargin.runs.results import Results
    from tailmargin.theory.mixture import Mixture
    from tailmargin.theory.predict import predict_errors
    from tailmargin.theory.simulate import simulate_errors
    from tailmargin.theory.tuning import tune
    from tailmargin.tuned_offsets import TunedOffsetClassifier

__all__ = [
    "Adjustment",
    "ConvergenceWarning",
    "Errors",
    "InputError",
    "MarginFit",
    "MarginSolver",
    "Mixture",
    "NotSeparableError",
    "TailMarginClassifier",
    "TunedOffsetClassifier",
    "forecast_errors",
    "plan_labels",
    "predict_errors",
    "run",
    "simulate_errors",
    "solve_margin",
    "tune",
    "worst_class_error",
]

_MODULES = {
    "adjustment": ["Adjustment"],
    "errors": ["Errors"],
    "estimator": ["TailMarginClassifier", "worst_class_error"],
    "exceptions": ["ConvergenceWarning", "InputError", "NotSeparableError"],
    "margin.solver": ["MarginFit", "MarginSolver", "solve_margin"],
    "planning": ["forecast_errors", "plan_labels"],
    "theory.mixture": ["Mixture"],
    "theory.predict": ["predict_errors"],
    "theory.simulate": ["simulate_errors"],
    "theory.tuning": ["tune"],
    "tuned_offsets": ["TunedOffsetClassifier"],
}


def run(*overrides: str) -> "Results":
    """One run with the arguments of `train.py`, such as `run("dataset=digits", "loss.gamma=0.5")`.

    It is logged and stored as there, and whatever stops it is raised.
    """
    return import_module("tailmargin.launch.python").run(*overrides)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"tailmargin.{module}"), name)
    raise AttributeError(f"module 'tailmargin' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
