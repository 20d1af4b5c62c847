"""A run's results as a short table."""

from typing import Any

from tailmargin.auto.search import describe
from tailmargin.errors import OBJECTIVES
from tailmargin.runs.results import CLASS_MEANS, INITIAL_FEATURES, Results
from tailmargin.terminal import interval_cell, print_table

_MOST_CLASSES = 20
_LABELS = {"test": "measured", "theory": "predicted", "estimate": "estimated"}
_CAVEATS = {
    INITIAL_FEATURES: "The prediction is for a linear head on the initial features, before fine-tuning.",
    CLASS_MEANS: "The prediction is from the class means, and can be far off on real data.",
}


def labels(results: Results) -> dict[str, str]:
    """The sections that a run has, and what people are told each is."""
    shown = {name: label for name, label in _LABELS.items() if name in results.sections()}
    if results.theory and results.theory.source == INITIAL_FEATURES:
        shown["theory"] = f"predicted ({INITIAL_FEATURES})"
    return shown


def class_table(results: Results) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row for each class: the worst first, if there are many."""
    columns: dict[str, Any] = {"class": results.class_names, "count": results.counts.tolist()}
    for name, label in labels(results).items():
        section = results.sections()[name]
        columns[label] = section.class_error.tolist()
        if section.interval is not None:
            columns["90% interval" + " of the estimate" * (name == "estimate")] = map(interval_cell, section.interval)
    rows = [list(row) for row in zip(*columns.values())]
    if len(rows) > _MOST_CLASSES:
        rows.sort(key=lambda row: -row[2] if row[2] == row[2] else 1)
    return list(columns), rows


def _total(results: Results, metric: str) -> list[Any]:
    cells = []
    for section in map(results.sections().__getitem__, labels(results)):
        cells.append(section.to_dict().get(metric))
        if section.interval is not None:
            cells.append(interval_cell(ends) if (ends := section.band(metric)) else "")
    return cells


def print_results(results: Results) -> None:
    header, rows = class_table(results)
    totals = dict(zip(OBJECTIVES, ("worst-class error", "balanced error", "macro F1")))
    if len(rows) > _MOST_CLASSES:
        print(f"The {_MOST_CLASSES} worst of {len(rows):,} classes; results.json has them all.")
        totals |= {
            key: f"{key.split('_')[0]}-shot classes" for key in results.test.details if key.endswith("_shot_error")
        }
    print_table(
        header, [*rows[:_MOST_CLASSES], [""], *([name, "", *_total(results, key)] for key, name in totals.items())]
    )
    if results.kernel and "rank" in results.kernel:
        print(f"The kernel was approximated at rank {results.kernel['rank']:,}.")
    if results.auto:
        print(f"auto chose {describe(results.auto)}.")
    solver = results.solver
    facts = [f"{solver['name']} took {solver['seconds']:.2f} s"]
    for value, text in (
        (solver.get("steps"), "{} steps"),
        (solver.get("gap"), "relative gap {:.1e}"),
        (solver.get("class_error_from_limit"), "class errors within {:.3f} of the limit"),
    ):
        facts += [] if value is None else [text.format(value)]
    print(", ".join(facts) + (". NOT CONVERGED." if solver.get("converged") is False else "."))
    if "gap" in solver and solver["gap"] is None:
        print("There is no margin solution to converge to, so trainer.max_epochs decided when to stop.")
    if results.theory and results.theory.source in _CAVEATS:
        print(_CAVEATS[results.theory.source])
