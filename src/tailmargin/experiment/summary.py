"""A run's results as a short table."""

from typing import Any

from tailmargin.auto.search import describe
from tailmargin.errors import OBJECTIVES
from tailmargin.terminal import interval_cell, print_table

_MOST_CLASSES = 20
_LABELS = {"test": "measured", "theory": "predicted", "estimate": "estimated"}
_CAVEATS = {
    "initial features": "The prediction is for a linear head on the initial features, before fine-tuning.",
    "measured kernel": "The prediction is from the class means, and can be far off on real data.",
}


def labels(results: dict[str, Any]) -> dict[str, str]:
    """The sections that a run has, and what people are told each is."""
    shown = {name: label for name, label in _LABELS.items() if results.get(name)}
    if (results.get("theory") or {}).get("source") == "initial features":
        shown["theory"] = "predicted (initial features)"
    return shown


def class_table(results: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row for each class."""
    columns = {"class": results["class_names"], "count": results["counts"]}
    for name, label in labels(results).items():
        columns[label] = results[name]["class_error"]
        if "interval" in results[name]:
            columns[f"90% interval{' of the estimate' * (name == 'estimate')}"] = [
                interval_cell(ends) for ends in results[name]["interval"]
            ]
    return list(columns), [list(row) for row in zip(*columns.values())]


def _total(results: dict[str, Any], metric: str) -> list[Any]:
    cells = []
    for section in (results[name] for name in labels(results)):
        cells.append(section[metric])
        if "interval" in section:
            cells.append(interval_cell(ends) if (ends := section.get(f"{metric}_interval")) else "")
    return cells


def print_results(results: dict[str, Any]) -> None:
    header, rows = class_table(results)
    if len(rows) > _MOST_CLASSES:
        print(f"The {_MOST_CLASSES} worst of {len(rows)} classes:")
        rows = sorted(rows, key=lambda row: -row[2] if row[2] == row[2] else 0)[:_MOST_CLASSES]
    names = ("worst-class error", "balanced error", "macro F1")
    print_table(header, [*rows, [""], *([name, "", *_total(results, key)] for key, name in zip(OBJECTIVES, names))])
    if results.get("auto"):
        print(f"auto chose {describe(results['auto'])}.")
    solver = results["solver"]
    facts = [f"{solver['name']} took {solver['seconds']:.2f} s"]
    for key, text in (
        ("steps", "{} steps"),
        ("gap", "relative gap {:.1e}"),
        ("class_error_from_limit", "class errors within {:.3f} of the limit"),
    ):
        if solver.get(key) is not None:
            facts.append(text.format(solver[key]))
    print(", ".join(facts) + (". NOT CONVERGED." if solver.get("converged") is False else "."))
    if "gap" in solver and solver["gap"] is None:
        print("There is no margin solution to converge to, so trainer.max_epochs decided when to stop.")
    if caveat := _CAVEATS.get((results.get("theory") or {}).get("source", "")):
        print(caveat)
