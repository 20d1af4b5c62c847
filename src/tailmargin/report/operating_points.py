"""The curves of recall, false alarms and precision: expected, and beside them any that were measured."""

from textwrap import shorten
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tailmargin.checks import Array
from tailmargin.decisions.operating_points import Ranked
from tailmargin.errors import Errors
from tailmargin.model.model import Model
from tailmargin.report.evaluation import Evaluation
from tailmargin.report.style import PALETTE, literal, panels

_MOST_CLASSES = 3
_LEAST_FALSE_ALARMS = 0.001  # on the logarithmic part of the axis


def operating_points_plot(model: Model, names: list[str], evaluation: Evaluation | None = None) -> Figure | None:
    """Return two panels for each of a few classes, or None if there is nothing to draw.

    Precision is at the class shares of any `evaluation`, and else at the real ones.
    """
    if evaluation is not None:
        shown = [k for k in _by_interest(model, evaluation.counts) if evaluation.rankings.of_class(k)]
        shares = evaluation.counts / max(evaluation.counts.sum(), 1)
    elif model.has_baseline:
        shares = model.real_shares()
        shown = _by_interest(model, model.baseline.training_shares)
    else:
        return None
    shown = shown[: 1 if len(names) == 2 else _MOST_CLASSES]
    if not shown:
        return None

    figure, axes = panels(len(shown), 2, width=4.2, height=3.0)
    for index, pair in zip(shown, axes):
        if model.has_baseline and isinstance(errors := model.estimated_errors_, Errors):
            _draw(pair, model.expected_ranking(index, shares), "expected", PALETTE[0])
            _mark(pair, errors.confusion * np.maximum(shares, 1e-12)[:, None], index, "expected", PALETTE[0])
        if evaluation is not None and (measured := evaluation.rankings.of_class(index)) is not None:
            _draw(pair, measured, "measured", PALETTE[3])
            _mark(pair, evaluation.tally, index, "measured", PALETTE[3])
        if bound := model.policy.requirement.bounds.get(index):
            look: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1}
            pair[0].axhline(1 - bound, label="required recall", **look)
            pair[1].axvline(1 - bound, **look)
        _label(pair, literal(shorten(names[index], 30, placeholder="...")), shares[index])
    handles = {label: each for ax in axes[:, 0] for each, label in zip(*ax.get_legend_handles_labels())}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _by_interest(model: Model, sizes: Array) -> list[int]:
    """Return the classes from the smallest of these `sizes` (c,). Of more than two, any with a bound come first."""
    bounded = model.policy.requirement.bounds if len(sizes) > 2 else {}
    if model.has_baseline:
        sizes = model.baseline.training_shares
    return sorted(range(len(sizes)), key=lambda k: (k not in bounded, sizes[k]))


def _draw(pair: tuple[Axes, Axes], ranked: Ranked, name: str, colour: str) -> None:
    points = ranked.operating_points()
    caught = points[points["recall"] > 0]
    for ax, rows, x, y in (pair[0], points, "false_alarms", "recall"), (pair[1], caught, "recall", "precision"):
        ax.plot(rows[x], rows[y], color=colour, linewidth=1.3, label=f"{name}, with a 90% band")
        ax.fill_between(rows[x], rows[f"{y}_low"], rows[f"{y}_high"], color=colour, alpha=0.15, linewidth=0)


def _mark(pair: tuple[Axes, Axes], joint: Array, index: int, name: str, colour: str) -> None:
    """Mark where the model's own labels lie, given how many rows (c, c) of each class get each label."""
    right, flagged, members = joint[index, index], joint[:, index].sum(), joint[index].sum()
    with np.errstate(invalid="ignore"):
        recall, false_alarms = right / members, (flagged - right) / (joint.sum() - members)
        for ax, point in zip(pair, ((false_alarms, recall), (recall, right / flagged))):
            ax.plot(*point, "o", color=colour, mec="white", clip_on=False, label=f"the model's labels, {name}")


def _label(pair: tuple[Axes, Axes], name: str, share: float) -> None:
    pair[0].set_xscale("symlog", linthresh=_LEAST_FALSE_ALARMS, linscale=0.4)
    pair[0].set(xlabel="False alarms, among the other rows", ylabel=f"Recall of {name}", xlim=(0, 1), ylim=(0, 1.02))
    pair[0].xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    precision = f"Precision, at {100 * share:.2g}% of the rows"
    pair[1].set(xlabel=f"Recall of {name}", ylabel=precision, xlim=(0, 1.02), ylim=(0, 1.02))
