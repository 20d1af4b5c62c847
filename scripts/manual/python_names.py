"""The reference pages of the public Python names, which Sphinx makes from their docstrings."""

import inspect
from pkgutil import resolve_name

import tailmargin
from tailmargin.theory import closed_form, limits
from tailmargin.training import losses

_ANSWERS = (
    *("predict", "predict_proba", "decision_function", "predict_set", "novelty", "check", "operating_points"),
    *("priors_", "with_priors", "with_max_errors", "with_costs"),
)
# A class's other methods and properties are internal.
MEMBERS = {
    "TailMarginClassifier": ("fit", *_ANSWERS, "transform", "held_out_", "save"),
    "TunedOffsetClassifier": ("fit", *_ANSWERS, "held_out_"),
    "Model": (*_ANSWERS, "transform", "score", "estimated_errors_", "save"),
    "Adjustment": ("to_dict",),
    "Errors": (
        *("class_error", "worst_class_error", "balanced_error", "macro_f1"),
        *("from_predictions", "shot_errors", "to_dict"),
    ),
    "MarginSolver": ("solve",),
    "LDAMLoss": ("set_progress",),
}
# Users are given objects of these classes, and do not build them.
RETURNED = (
    "tailmargin.Model",
    "tailmargin.MarginFit",
    "tailmargin.held_out.errors.EstimatedErrors",
    "tailmargin.new_data.verdict.BatchCheck",
    "tailmargin.held_out.record.HeldOutRecord",
    "tailmargin.runs.results.Results",
    "tailmargin.runs.results.Section",
)
_TOPICS = {
    "Classifiers and models": ("TailMarginClassifier", "TunedOffsetClassifier", "load", "Model", "worst_class_error"),
    "Labelling": ("audit_labels", "suggest_labels", "plan_labels", "forecast_errors"),
    "Runs, theory and solvers": (
        *("run", "Mixture", "Adjustment", "tune", "predict_errors", "simulate_errors"),
        *("solve_margin", "MarginSolver", "MarginFit"),
    ),
}


def public_names() -> list[str]:
    """Return the dotted path of every public name."""
    modules = (tailmargin, losses, closed_form, limits)
    return [f"{module.__name__}.{name}" for module in modules for name in module.__all__]


def pages() -> dict[str, str]:
    """Return each page's text by its file name. A name with no topic of its own goes with the results."""
    topics = {title: [f"tailmargin.{name}" for name in names] for title, names in _TOPICS.items()}
    placed = {path for paths in topics.values() for path in paths}
    others = [*(f"tailmargin.{name}" for name in tailmargin.__all__), *RETURNED]
    topics["Results and exceptions"] = [path for path in dict.fromkeys(others) if path not in placed]
    bodies = {title: "".join(map(_entry, paths)) for title, paths in topics.items()}
    for title, modules in {"Losses": [losses], "Formulas of the paper": [closed_form, limits]}.items():
        bodies[title] = "".join(_module(module.__name__, module.__all__) for module in modules)
    return {
        f"python-{title.split()[0].strip(',').lower()}.rst": f"{_heading(f'Python: {title.lower()}', '=')}{body}"
        for title, body in bodies.items()
    }


def _heading(title: str, underline: str) -> str:
    return f"{title}\n{underline * len(title)}\n\n"


def _module(module: str, names: list[str]) -> str:
    entries = "".join(_entry(f"{module}.{name}") for name in names)
    return f"{_heading(module, '-')}.. automodule:: {module}\n\n{entries}"


def _entry(path: str) -> str:
    """Return the directive that documents the object at this dotted `path`."""
    target = resolve_name(path)
    if inspect.isfunction(target):
        return f".. autofunction:: {path}\n\n"
    if not inspect.isclass(target):  # a scorer of scikit-learn
        return f".. autofunction:: {path}(estimator, X, y_true)\n\n"
    has_no_parameters = path in RETURNED or issubclass(target, Exception)
    signature = "()" if has_no_parameters else ""
    members = MEMBERS.get(target.__name__)
    return f".. autoclass:: {path}{signature}\n" + (f"   :members: {', '.join(members)}\n\n" if members else "\n")
