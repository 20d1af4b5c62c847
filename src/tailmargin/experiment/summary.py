"""A run's results as a short table."""

from typing import Any

from tailmargin.auto.search import describe
from tailmargin.errors import OBJECTIVES
from tailmargin.terminal import interval_cell, print_table

_MOST_CLASSES = 20
_LABELS = {"test": "measured", "theory": "predicted", "estimate": "estimated"}
_CAVEATS = {
    "initial features": "The prediction is from the initial features, before fine-tuning.",
    "measured kernel": "The prediction is from the measured kernel, and can be far off on real data.",
}


def class_table(results: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row for each class."""
    sections = [name for name in _LABELS if results.get(name)]
    columns = [results["class_names"], results["counts"], *(results[name]["class_error"] for name in sections)]
    return ["class", "count", *(_LABELS[name] for name in sections)], [list(row) for row in zip(*columns)]


def print_results(results: dict[str, Any]) -> None:
    header, rows = class_table(results)
    if results.get("estimate"):
        header.append("90% interval")
        for row, ends in zip(rows, results["estimate"]["interval"]):
            row.append(interval_cell(ends))
    if len(rows) > _MOST_CLASSES:
        print(f"The {_MOST_CLASSES} worst of {len(rows)} classes:")
        rows = sorted(rows, key=lambda row: -row[2] if row[2] == row[2] else 0)[:_MOST_CLASSES]
    totals = [
        [label, "", *(results[name][key] for name in _LABELS if results.get(name))]
        for key, label in zip(OBJECTIVES, ("worst-class error", "balanced error", "macro F1"))
    ]
    print_table(header, [*rows, [""], *totals])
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
