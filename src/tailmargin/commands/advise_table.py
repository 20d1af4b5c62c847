"""`tailmargin advise SOURCE`."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from tailmargin.auto.fit import fit_model
from tailmargin.commands.options import fit_options
from tailmargin.commands.training_data import read_examples
from tailmargin.exceptions import InputError
from tailmargin.files import strict
from tailmargin.labelling.forecast import FURTHEST_GROWTH, TRUSTED_GROWTH, Forecast
from tailmargin.labelling.methods import predict_methods
from tailmargin.labelling.planning import checked_budget
from tailmargin.output import Output
from tailmargin.report.plots import forecast_plot
from tailmargin.report.style import picture_files, save
from tailmargin.spelling import FLAGS
from tailmargin.terminal import interval_cell, print_table, show, working

_MOST_CLASSES = 20

Answer = dict[str, Any]  # what --json prints, or a part of it


def main(options: Namespace) -> None:
    budget = None if options.budget is None else checked_budget("--budget", options.budget)
    picture = options.plot or Path("outputs/advice") / f"{options.source.resolve().name}.png"
    if picture.suffix != ".png":
        raise InputError(f"--plot must name a .png file, got {picture}.")
    output = Output("advise", options.force)
    output.check(*picture_files(picture.with_suffix("")))
    settings = replace(fit_options(options), keep_examples=options.keep_examples)
    examples = read_examples(options)
    with working("Predicting every method") as progress:
        fit = fit_model(examples, settings, progress, FLAGS)
        methods = predict_methods(fit, progress)
        forecast = Forecast.of(fit)

    answer: Answer = {
        "format_version": 1,
        "class_names": fit.model.classes_,
        "counts": forecast.now.counts,
        "methods": [{**method.parameters, **method.errors.to_dict()} for method in methods],
        "width": fit.model.settings_["width"],
        "ridge": fit.model.settings_["ridge"],
        "trusted_budget": forecast.trusted_budget,
        "plot": str(picture),
    }
    if budget is not None:
        answer["budget"] = _plan(forecast, budget)
    if options.target is not None:
        answer["target"] = _plan_for_target(forecast, options.target)

    marked = [answer[key]["budget"] for key in ("budget", "target") if answer.get(key, {}).get("budget")]
    figure = forecast_plot(forecast.planned, forecast.trusted_budget, marked, options.target)
    save(figure, picture.with_suffix(""), output)
    if options.json:
        show(json.dumps(strict(answer), indent=1))
    else:
        _print_answer(answer, forecast)


def _plan(forecast: Forecast, budget: int) -> Answer:
    """Return how to share `budget` new labels, and the errors to expect then."""
    errors = forecast.planned(budget)
    return {
        "budget": budget,
        "more": errors.counts - forecast.now.counts,
        "counts": errors.counts,
        "trusted": forecast.is_trusted(errors.counts),
        **errors.to_dict(),
    }


def _plan_for_target(forecast: Forecast, target: float) -> Answer:
    """Return the smallest plan that brings the worst class to `target`, if one does."""
    budget = forecast.budget_for(target)
    if budget is None:
        return {"target": target, "reachable": False, "budget": None, "counts": None, "more": None}
    return {"target": target, "reachable": True, **_plan(forecast, budget)}


def _print_answer(answer: Answer, forecast: Forecast) -> None:
    _print_methods(answer["methods"])
    if "budget" in answer:
        _print_plan(answer, answer["budget"], forecast, f"With {answer['budget']['budget']:,} more labels")
    if "target" in answer:
        _print_target(answer, forecast)
    if "budget" not in answer and "target" not in answer:
        show("\nTo see what to label next, add --budget N or --target ERROR. `tailmargin suggest` chooses the rows.")
    else:
        show("\nA row's class is not known before it is labelled. `tailmargin suggest` chooses the rows to label.")
    show(f"\nForecasts were checked to {TRUSTED_GROWTH} times the data: {answer['trusted_budget']:,} more labels.")
    show(f"Picture: {answer['plot']}")


def _print_methods(methods: list[Answer]) -> None:
    rows = []
    for method in methods:
        strengths = [f"{method[key]:g}" if key in method else "" for key in ("gamma", "tau")]
        worst = [method["worst_class_error"], interval_cell(method["worst_class_error_interval"])]
        rows.append([method["method"], *strengths, *worst, method["balanced_error"], method["macro_f1"]])
    print_table(["method", "gamma", "tau", "worst class", "90% interval", "balanced", "macro F1"], rows)
    show("Predicted errors on new data, each method at its best strength. auto is what `tailmargin fit` trains.")


def _print_target(answer: Answer, forecast: Forecast) -> None:
    plan = answer["target"]
    goal = f"a worst class of {plan['target']:g}"
    if not plan["reachable"]:
        show(f"\nThe data gives no sign of reaching {goal}, even with {FURTHEST_GROWTH} times as many examples.")
    elif not plan["budget"]:
        show(f"\nNo more labels are needed for {goal}: expect {plan['worst_class_error']:.3f} now.")
    else:
        _print_plan(answer, plan, forecast, f"For {goal}, it takes about {plan['budget']:,} more labels")


def _print_plan(answer: Answer, plan: Answer, forecast: Forecast, title: str) -> None:
    caveat = "" if plan["trusted"] else " (an extrapolation, beyond what was checked)"
    show(f"\n{title}{caveat}:")
    now = forecast.now
    columns = answer["class_names"], now.counts, plan["more"], now.class_error, plan["class_error"]
    rows = [list(row) for row in zip(*columns, map(interval_cell, plan["interval"]))]
    if len(rows) > _MOST_CLASSES:
        show(f"The {_MOST_CLASSES} of {len(rows)} classes that get most; --json has them all.")
        most_first = sorted(range(len(rows)), key=lambda index: -plan["more"][index])
        rows = [rows[index] for index in most_first[:_MOST_CLASSES]]
    summaries = [
        [name, "", "", getattr(now, key), plan[key], interval_cell(plan[f"{key}_interval"])]
        for key, name in (("worst_class_error", "worst class"), ("balanced_error", "balanced"))
    ]
    print_table(["class", "has", "more", "error now", "then", "90% interval"], [*rows, [""], *summaries])
