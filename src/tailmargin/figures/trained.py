"""The figures that train with Lightning. Their runs are kept, so drawing one again continues where it stopped."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from tailmargin.exceptions import InputError
from tailmargin.experiment.options.encoders import Pretrained
from tailmargin.figures.grid import STRENGTH_LABEL, Method, Point, Request, class_looks, draw_grid, method_looks
from tailmargin.report.style import METHOD_COLOURS

_WORST = "Worst-class test error"
_CURVE_LOSSES = {
    "With a margin form": ("ce", "ma", "cdt", "la"),
    "Without one": ("balanced_softmax", "weighted", "focal", "ldam"),
}


def descent(request: Request) -> None:
    """fig:implicit_bias. Gradient descent beside the margin solution."""
    counts = [5, 50, 80, 100]
    names = [f"{count} examples" for count in counts]
    dataset_overrides = [f"dataset.counts={counts}".replace(" ", ""), "dataset.dim=10000"]
    descent_overrides = [item for item in request.overrides if item.startswith(("solver.", "trainer."))]
    points = []
    for solver, method, gamma in product(("gd", "exact"), ("ma", "cdt"), np.arange(4) / 2):
        overrides = [*dataset_overrides, f"solver={solver}", f"loss={method}", f"loss.gamma={gamma}"]
        if solver == "gd":
            overrides += descent_overrides
        runs = [request.run("descent", [*overrides, f"seed={seed}"]) for seed in range(request.seeds or 3)]
        row = f"{method.upper()} class error"
        if solver == "gd":
            column = f"gradient descent ({runs[0]['config']['solver']['step']} step)"
        else:
            column = "margin solution"
        for k, name in enumerate(names):
            measured = [run["test"]["class_error"][k] for run in runs]
            predicted = runs[0]["theory"]["class_error"][k]
            points.append(Point.of(row, column, name, gamma, measured, predicted))
    title = "The implicit bias of descent at d = 10,000, without a bias"
    draw_grid(request, "descent", title, points, class_looks(names), "γ")


def curves(request: Request) -> None:
    """Not in the paper. The worst class along descent, for each loss and each rate of the bias."""
    columns = {"inf": "no bias", "100": "bias at 1/100 of the rate (rho = 100)", "1": "bias at the full rate (rho = 1)"}
    points = []
    for (row, losses), (rho, column) in product(_CURVE_LOSSES.items(), columns.items()):
        for loss in losses:
            overrides = [f"loss={loss}", f"backbone.rho={rho}", "trainer.max_epochs=10", "solver.tol=1e-12"]
            overrides += request.overrides
            runs = [request.run("curves", [*overrides, f"seed={seed}"]) for seed in range(request.seeds or 3)]
            predicted = dict(zip(*runs[0].along_curve("theory", "worst_class_error")))
            measured = [dict(zip(*run.along_curve("test", "worst_class_error"))) for run in runs]
            for step, theory in predicted.items():
                if all(step in curve for curve in measured):
                    points.append(Point.of(row, column, loss, step, [curve[step] for curve in measured], theory))
    if not points:
        raise InputError("The figure curves draws the predicted curve. Leave out solver.curve=false.")
    looks = {loss: (METHOD_COLOURS[loss], "-") for losses in _CURVE_LOSSES.values() for loss in losses}
    draw_grid(request, "curves", f"{_WORST} along descent, on the default mixture", points, looks, "step", log_x=True)


def _finetuning_runs(request: Request, classes: int, *overrides: str) -> list[Mapping[str, Any]]:
    """Return each seed's results of fine-tuning on the subset with this many `classes`."""
    common = [f"experiment=finetune_{classes}", *request.overrides, *overrides]
    return [request.run("finetune", [*common, f"seed={seed}"]) for seed in range(request.seeds or 1)]


def finetune(request: Request) -> None:
    """fig:4, fig:clip_summary. Fine-tuning on three subsets of CIFAR-10, with its training loss and error."""
    gammas = sorted(request.gammas or np.arange(5) / 4)
    points = []
    for classes in request.subsets:
        column = f"{classes} classes"
        # LA trains with plain cross-entropy, as MA and CDT do at gamma = 0, so these runs serve all three.
        plain = _finetuning_runs(request, classes, "loss=la", "loss.tau=0")
        for rule in ("theory", "standard"):
            curves = [run["tau_curve"][rule] for run in plain]
            for at_tau in zip(*curves):
                errors = [entry["worst_class_error"] for entry in at_tau]
                points.append(Point.of(_WORST, column, f"LA, {rule} offsets", at_tau[0]["tau"], errors))
        for method, gamma in product(("ma", "cdt"), gammas):
            if gamma == 0:
                trained = plain
            else:
                trained = _finetuning_runs(request, classes, f"loss={method}", f"loss.gamma={gamma}")
            rows = {
                _WORST: [run["test"]["worst_class_error"] for run in trained],
                "Training loss, log₁₀": [np.log10(max(run["solver"]["loss"], 1e-12)) for run in trained],
                "Training error": [np.average(run["train"]["class_error"], weights=run["counts"]) for run in trained],
            }
            points += [Point.of(row, column, method.upper(), gamma, values) for row, values in rows.items()]
    colour, _ = Method("la").look
    looks = {
        **method_looks([Method("ma"), Method("cdt")]),
        "LA, theory offsets": (colour, "-"),
        "LA, standard offsets": (colour, "--"),
    }
    backbone = request.settings(["experiment=finetune_3", *request.overrides]).backbone
    title = f"Fine-tuning for {plain[0]['solver']['steps']} steps\n"
    title += backbone.describe() if isinstance(backbone, Pretrained) else str(backbone)
    draw_grid(request, "finetune", title, points, looks, STRENGTH_LABEL, theory=False)
