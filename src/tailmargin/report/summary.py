"""A run's results as a short table."""

from typing import Any

import numpy as np

from tailmargin.errors import OBJECTIVES
from tailmargin.runs.results import CLASS_MEANS, INITIAL_FEATURES, Results
from tailmargin.terminal import interval_cell, print_table, show
from tailmargin.theory.predict import PAPER, SIMULATED
from tailmargin.unlabelled.verdict import PoolVerdict

_MOST_CLASSES = 20
_WORTH_STOPPING = 0.05  # of worst-class error, which an earlier step must be predicted to save to get a mention
_USUAL_MISS = 0.015  # of a simulated run's class errors along its curve; twice as much gets a mention
_METRICS = dict(zip(OBJECTIVES, ("worst-class error", "balanced error", "macro F1")))
_LABELS = {"test": "measured", "theory": "predicted", "paper": "paper", "estimate": "estimated"}
_OF_CURVES = {PAPER: "the class means, as in the paper's theory", SIMULATED: SIMULATED}
_CAVEATS = {
    INITIAL_FEATURES: "The prediction is for a linear head on the initial features, before fine-tuning.",
    CLASS_MEANS: "The prediction is from the class means, and can be far off on real data.",
}


def describe_settings(settings: dict[str, Any]) -> str:
    """Return what tuning chose as a phrase, such as "ma_la with gamma 0.5, width 3.4, ridge 0.12"."""
    parts = [f"{key} {settings[key]:.3g}" for key in ("gamma", "width", "ridge") if settings[key] is not None]
    if settings.get("rank"):
        parts.append(f"a kernel of rank {settings['rank']:,}")
    if settings.get("trees"):
        parts.append(f"{settings['trees']:.0%} trees")
    return f"{settings['method']} with {', '.join(parts)}"


def labels(results: Results) -> dict[str, str]:
    """Return the sections that a run has, each with the word that people are told for it."""
    shown = {name: label for name, label in _LABELS.items() if name in results.sections()}
    if results.theory and results.theory.source == INITIAL_FEATURES:
        shown["theory"] = f"predicted ({INITIAL_FEATURES})"
    return shown


def class_table(results: Results) -> tuple[list[str], list[list[Any]]]:
    """Return the header, and a row for each class. If there are many, the worst come first."""
    columns: dict[str, Any] = {"class": results.class_names, "count": results.counts.tolist()}
    for name, label in labels(results).items():
        section = results.sections()[name]
        columns[label] = section.class_error.tolist()
        if section.interval is not None:
            title = "90% interval of the estimate" if name == "estimate" else "90% interval"
            columns[title] = map(interval_cell, section.interval)
    rows = [list(row) for row in zip(*columns.values())]
    if len(rows) > _MOST_CLASSES:
        rows = [rows[index] for index in np.argsort(-results.test.class_error, kind="stable")]
    return list(columns), rows


def _summary_cells(results: Results, metric: str) -> list[Any]:
    """Return one summary's cells for the columns of `class_table` after the count."""
    cells = []
    for name in labels(results):
        section = results.sections()[name]
        cells.append(section.to_dict().get(metric))
        if section.interval is not None:
            band = section.band(metric)
            cells.append(interval_cell(band) if band else "")
    return cells


def print_results(results: Results) -> None:
    header, rows = class_table(results)
    summaries = dict(_METRICS)
    if len(rows) > _MOST_CLASSES:
        show(f"The {_MOST_CLASSES} worst of {len(rows):,} classes; results.json has them all.")
        for key in results.test.details:
            if key.endswith("_shot_error"):
                summaries[key] = key.replace("_shot_error", "-shot classes")
    summary_rows = [[name, "", *_summary_cells(results, key)] for key, name in summaries.items()]
    print_table(header, [*rows[:_MOST_CLASSES], [""], *summary_rows])
    if results.kernel and "rank" in results.kernel:
        show(f"The kernel was approximated at rank {results.kernel['rank']:,}.")
    if results.auto:
        show(f"auto chose {describe_settings(results.auto)}.")
    if results.unlabelled:
        show(PoolVerdict(**results.unlabelled))
    _print_solver(results)
    _print_curve(results)
    if results.theory and results.theory.source in _CAVEATS:
        show(_CAVEATS[results.theory.source])
    if results.theory and (reason := results.theory.details.get("reason")):
        sets = results.theory.details.get("training_sets")
        source = f"the mean of {sets} {SIMULATED}" if sets else "the paper's"
        show(f"The prediction is {source}, since {reason}.")


def _print_solver(results: Results) -> None:
    solver = results.solver
    facts = [f"{solver['name']} took {solver['seconds']:.2f} s"]
    templates = {
        "steps": "{} steps",
        "gap": "relative gap {:.1e}",
        "class_error_from_limit": "class errors within {:.3f} of the limit",
    }
    if not results.kept_last:  # the rest is of the last step, and so not of the model
        templates = {"steps": templates["steps"]}
    facts += [text.format(solver.get(key)) for key, text in templates.items() if solver.get(key) is not None]
    show(", ".join(facts) + (". NOT CONVERGED." if results.stopped_short else "."))
    if "gap" in solver and solver["gap"] is None:
        show("No limit is known for this descent to converge to, so trainer.max_epochs decided when to stop.")


def _print_curve(results: Results) -> None:
    """Print which step was kept or would be better, and what the curve is of."""
    predicted = results.curve_prediction
    steps, worst = results.along_curve(predicted, "worst_class_error")
    is_worth_stopping = bool(steps) and worst[-1] - min(worst) > _WORTH_STOPPING
    if "kept_by" in results.solver:
        metric = _METRICS[results.solver["kept_by"]]
        show(f"Kept step {results.kept_step}, whose predicted {metric} is the best of {len(steps)} logged.")
    elif is_worth_stopping:
        show(
            f"The predicted worst class is {min(worst):.3f} at step {steps[np.argmin(worst)]}, and {worst[-1]:.3f} at "
            "the last. solver.keep=predicted keeps the best."
        )
    if steps and results.unlabelled and results.unlabelled["used"]:
        show("The training curve is that of the labelled examples alone.")
    elif steps and results.limit and (results.stopped_short or is_worth_stopping) and "kept_by" not in results.solver:
        show(f"The table's prediction is for the limit. For the last step, it is a worst class of {worst[-1]:.3f}.")
    if steps and results.config.get("backbone", {}).get("refit"):
        show("The training curve is that of the fine-tuned head, before it was solved again.")
    _print_curve_miss(results)


def _print_curve_miss(results: Results) -> None:
    """Print how near the predicted curve came to the measured one."""
    predicted = results.curve_prediction
    points = [point for point in results.curve or [] if "class_error" in point.get(predicted, {})]
    if len(points) < 2:
        return
    errors = np.array([[point[name]["class_error"] for point in points] for name in ("test", predicted)], float)
    miss = np.nanmean(np.abs(errors[0] - errors[1]))
    show(f"Over {len(points)} logged steps, the predicted class errors missed the measured by {miss:.3f} on average.")
    source = results.solver.get("curve_source")
    if source in _OF_CURVES:
        show(f"That curve is predicted from {_OF_CURVES[source]}.")
    if source == PAPER and miss > 2 * _USUAL_MISS:
        show(f"The predicted curve did not hold for this draw. At d = 1e5, the miss is usually below {_USUAL_MISS}.")
