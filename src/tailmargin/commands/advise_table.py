"""`tailmargin advise SOURCE`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from tailmargin.auto.forecast import FURTHEST_GROWTH, TRUSTED_GROWTH, Forecast
from tailmargin.auto.methods import predict_methods
from tailmargin.commands.source import classifier, read_examples
from tailmargin.exceptions import InputError
from tailmargin.files import strict
from tailmargin.planning import checked_budget
from tailmargin.report.forecast import forecast_plot
from tailmargin.report.style import save
from tailmargin.terminal import interval_cell, print_table, working

_MOST_CLASSES = 20


def main(options: Namespace) -> None:
    budget = None if options.budget is None else checked_budget("--budget", options.budget)
    picture = options.plot or Path("outputs/advice") / f"{options.source.resolve().name}.png"
    if picture.suffix != ".png":
        raise InputError(f"--plot must name a .png file, got {picture}.")
    model, examples = classifier(options), read_examples(options)
    with working("Predicting every method") as progress:
        tuning = model._fit(examples.X, examples.y, examples.groups, progress)
        methods, forecast = predict_methods(tuning), Forecast.of(tuning)
    answer: dict[str, Any] = {
        "format_version": 1,
        "class_names": model.classes_,
        "counts": forecast.now.counts,
        "methods": [{**parameters, **errors.to_dict()} for parameters, errors in methods],
        "width": model.settings_["width"],
        "ridge": model.settings_["ridge"],
        "trusted_budget": int(forecast.now.counts.sum()) * (TRUSTED_GROWTH - 1),
        "plot": str(picture),
    }
    if budget is not None:
        answer["budget"] = _plan(forecast, budget)
    if options.target is not None:
        needed = forecast.budget_for(options.target)
        answer["target"] = {"target": options.target, "reachable": needed is not None}
        answer["target"] |= (
            {"budget": None, "counts": None, "more": None} if needed is None else _plan(forecast, needed)
        )
    picture.parent.mkdir(parents=True, exist_ok=True)
    marked = [answer[key]["budget"] for key in ("budget", "target") if answer.get(key, {}).get("budget")]
    save(forecast_plot(forecast, marked, options.target), picture.with_suffix(""))
    if options.json:
        print(json.dumps(strict(answer), indent=1))
    else:
        _print(answer, forecast)


def _plan(forecast: Forecast, budget: int) -> dict[str, Any]:
    errors = forecast.planned(budget)
    plan = {"budget": budget, "more": errors.counts - forecast.now.counts, "counts": errors.counts}
    return {**plan, "trusted": forecast.trusted(errors.counts), **errors.to_dict()}


def _print(answer: dict[str, Any], forecast: Forecast) -> None:
    print_table(
        ["method", "gamma", "tau", "worst class", "90% interval", "balanced", "macro F1"],
        [
            [
                row["method"],
                *(f"{row[key]:g}" if key in row else "" for key in ("gamma", "tau")),
                row["worst_class_error"],
                interval_cell(row["worst_class_error_interval"]),
                row["balanced_error"],
                row["macro_f1"],
            ]
            for row in answer["methods"]
        ],
    )
    print("Predicted errors on new data, each method at its best strength. auto is what `tailmargin fit` trains.")
    if "budget" in answer:
        _print_plan(answer, answer["budget"], forecast, f"With {answer['budget']['budget']:,} more labels")
    if target := answer.get("target"):
        goal = f"a worst class of {target['target']:g}"
        if not target["reachable"]:
            print(f"\nThe data gives no sign of reaching {goal}, even with {FURTHEST_GROWTH} times as many examples.")
        elif not target["budget"]:
            print(f"\nNo more labels are needed for {goal}: expect {target['worst_class_error']:.3f} now.")
        else:
            _print_plan(answer, target, forecast, f"For {goal}, it takes about {target['budget']:,} more labels")
    elif "budget" not in answer:
        print("\nTo see what to label next, add --budget N or --target ERROR.")
    print(f"\nForecasts were checked to {TRUSTED_GROWTH} times the data: {answer['trusted_budget']:,} more labels.")
    print(f"Picture: {answer['plot']}")


def _print_plan(answer: dict[str, Any], plan: dict[str, Any], forecast: Forecast, title: str) -> None:
    print(f"\n{title}{'' if plan['trusted'] else ' (an extrapolation, beyond what was checked)'}:")
    now = forecast.now
    columns = (answer["class_names"], now.counts, plan["more"], now.class_error, plan["class_error"])
    rows = [list(row) for row in zip(*columns, map(interval_cell, plan["interval"]))]
    if len(rows) > _MOST_CLASSES:
        print(f"The {_MOST_CLASSES} of {len(rows)} classes that get most; --json has them all.")
        rows = sorted(rows, key=lambda row: -row[2])[:_MOST_CLASSES]
    totals = [
        [name, "", "", getattr(now, key), plan[key], interval_cell(plan[f"{key}_interval"])]
        for key, name in (("worst_class_error", "worst class"), ("balanced_error", "balanced"))
    ]
    print_table(["class", "has", "more", "error now", "then", "90% interval"], [*rows, [""], *totals])
