"""Learning under class imbalance, with the predicted error beside the measured one.

Names are imported on first use, so that `import tailmargin` loads neither torch, Hydra nor scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tailmargin.model.released import moved

if TYPE_CHECKING:
    from tailmargin.adjustment import Adjustment
    from tailmargin.errors import Errors
    from tailmargin.estimators.classifier import TailMarginClassifier
    from tailmargin.estimators.scoring import worst_class_error
    from tailmargin.estimators.tuned_offsets import TunedOffsetClassifier
    from tailmargin.exceptions import ConvergenceWarning, InputError, NotSeparableError
    from tailmargin.labelling.audit import audit_labels
    from tailmargin.labelling.planning import forecast_errors, plan_labels
    from tailmargin.labelling.suggest import suggest_labels
    from tailmargin.margin.fit import MarginFit
    from tailmargin.margin.solver import MarginSolver, solve_margin
    from tailmargin.model.loading import load
    from tailmargin.model.model import Model
    from tailmargin.runs.results import Results
    from tailmargin.theory.mixture import Mixture
    from tailmargin.theory.predict import predict_errors
    from tailmargin.theory.simulate import simulate_errors
    from tailmargin.theory.tuning import tune

__version__ = "0.3.0"

__all__ = [
    "Adjustment",
    "ConvergenceWarning",
    "Errors",
    "InputError",
    "MarginFit",
    "MarginSolver",
    "Mixture",
    "Model",
    "NotSeparableError",
    "TailMarginClassifier",
    "TunedOffsetClassifier",
    "audit_labels",
    "forecast_errors",
    "load",
    "plan_labels",
    "predict_errors",
    "run",
    "simulate_errors",
    "solve_margin",
    "suggest_labels",
    "tune",
    "worst_class_error",
]

_MODULES = {
    "adjustment": ["Adjustment"],
    "errors": ["Errors"],
    "estimators.classifier": ["TailMarginClassifier"],
    "estimators.scoring": ["worst_class_error"],
    "estimators.tuned_offsets": ["TunedOffsetClassifier"],
    "exceptions": ["ConvergenceWarning", "InputError", "NotSeparableError"],
    "labelling.audit": ["audit_labels"],
    "labelling.planning": ["forecast_errors", "plan_labels"],
    "labelling.suggest": ["suggest_labels"],
    "margin.fit": ["MarginFit"],
    "margin.solver": ["MarginSolver", "solve_margin"],
    "model.loading": ["load"],
    "model.model": ["Model"],
    "theory.mixture": ["Mixture"],
    "theory.predict": ["predict_errors"],
    "theory.simulate": ["simulate_errors"],
    "theory.tuning": ["tune"],
}

moved.install()


def run(*overrides: str) -> "Results":
    """Train and test one model, as `train.py` does.

    The run is printed, logged and stored as it is there. Whatever stops it is raised.

    Parameters
    ----------
    *overrides : str
        The arguments of `train.py`, one in each string. Their only flags are `--config-dir` and `--trust`.

    Returns
    -------
    Results
        The measured and the predicted errors, with all else that the run's results.json holds.

    Examples
    --------
    >>> import tailmargin as tm
    >>> results = tm.run("loss=ce", "solver=exact", "logger=none")  # doctest: +ELLIPSIS
    class ... count   measured   predicted   paper
    ...
    >>> round(results.test.worst_class_error, 2), round(results.theory.worst_class_error, 2)
    (0.77, 0.76)
    """
    return import_module("tailmargin.launch.python").run(*overrides)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"tailmargin.{module}"), name)
    raise AttributeError(f"module 'tailmargin' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
