"""The figures that train with Lightning. Their runs are kept, so drawing one again continues where it stopped."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tailmargin.experiment.options.encoders import Pretrained
from tailmargin.figures.grid import STRENGTH_LABEL, Method, Point, Request, class_looks, draw_grid, method_looks


def descent(request: Request) -> None:
    """fig:implicit_bias. Gradient descent beside the margin solution."""
    counts, points = [5, 50, 80, 100], []
    names = [f"{count} examples" for count in counts]
    data = [f"dataset.counts={counts}".replace(" ", ""), "dataset.dim=10000"]
    own = [item for item in request.overrides if item.startswith(("solver.", "trainer."))]
    for solver, method, gamma in ((s, m, g) for s in ("gd", "exact") for m in ("ma", "cdt") for g in np.arange(4) / 2):
        overrides = [
            *data,
            f"solver={solver}",
            f"loss={method}",
            f"loss.gamma={gamma}",
            *(own if solver == "gd" else []),
        ]
        runs = [request.run("descent", [*overrides, f"seed={seed}"]) for seed in range(request.seeds or 3)]
        column = (
            f"gradient descent ({runs[0]['config']['solver']['step']} step)" if solver == "gd" else "margin solution"
        )
        points += [
            Point.of(
                f"{method.upper()} class error",
                column,
                name,
                gamma,
                [run["test"]["class_error"][k] for run in runs],
                runs[0]["theory"]["class_error"][k],
            )
            for k, name in enumerate(names)
        ]
    draw_grid(
        request,
        "descent",
        "The implicit bias of descent at d = 10,000, without a bias",
        points,
        class_looks(names),
        "γ",
    )


def finetune(request: Request) -> None:
    """fig:4, fig:clip_summary. Fine-tuning on three subsets of CIFAR-10, with its training loss and error."""
    points, worst = [], "Worst-class test error"
    for classes in request.subsets:
        column = f"{classes} classes"

        def runs(*overrides: str, classes: int = classes) -> list[Mapping[str, Any]]:
            return [
                request.run(
                    "finetune",
                    [f"experiment=finetune_{classes}", *request.overrides, *overrides, f"seed={seed}"],
                )
                for seed in range(request.seeds or 1)
            ]

        plain = runs("loss=la", "loss.tau=0")
        for rule in ("theory", "standard"):
            for curve in zip(*(run["tau_curve"][rule] for run in plain)):
                points.append(
                    Point.of(
                        worst,
                        column,
                        f"LA, {rule} offsets",
                        curve[0]["tau"],
                        [point["worst_class_error"] for point in curve],
                    )
                )
        for method, gamma in ((m, g) for m in ("ma", "cdt") for g in sorted(request.gammas or np.arange(5) / 4)):
            trained = runs(f"loss={method}", f"loss.gamma={gamma}") if gamma else plain
            rows = {
                worst: [run["test"]["worst_class_error"] for run in trained],
                "Training loss, log₁₀": [np.log10(max(run["solver"]["loss"], 1e-12)) for run in trained],
                "Training error": [np.average(run["train"]["class_error"], weights=run["counts"]) for run in trained],
            }
            points += [Point.of(row, column, method.upper(), gamma, values) for row, values in rows.items()]
    colour = Method("la").look[0]
    looks = {
        **method_looks([Method("ma"), Method("cdt")]),
        "LA, theory offsets": (colour, "-"),
        "LA, standard offsets": (colour, "--"),
    }
    backbone = request.settings(["experiment=finetune_3", *request.overrides]).backbone
    title = f"Fine-tuning for {plain[0]['solver']['steps']} steps\n"
    title += backbone.describe() if isinstance(backbone, Pretrained) else str(backbone)
    draw_grid(request, "finetune", title, points, looks, STRENGTH_LABEL, theory=False)
