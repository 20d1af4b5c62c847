"""The plots of a report."""

from collections.abc import Callable
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.report.comparison import Comparison
from tailmargin.report.groups import Group
from tailmargin.report.style import METHOD_COLOURS, METRIC_NAMES, PALETTE, PAPER_LOOK, legend, panels, prediction_key

MOST_SERIES = 12
_STYLES = ("-", "--", ":", "-.")
_MARKERS = dict(zip(_STYLES, "os^D"))


def _styled_series(comparison: Comparison) -> dict[str, tuple[list[Group], str, str]]:
    """Return the groups, colour and line style of each series to draw, by its label.

    Where they can, methods keep their colours, and their variants differ in style.
    """
    series = dict(list(comparison.series().items())[:MOST_SERIES])
    methods = [str(groups[0].runs[0].settings.get("loss")) for groups in series.values()]
    compares_methods = len(set(methods)) > 1 or len(methods) == 1
    enough_styles = all(methods.count(method) <= len(_STYLES) for method in methods)
    colour_by_method = compares_methods and enough_styles and set(methods) <= set(METHOD_COLOURS)
    styled = {}
    for index, (label, groups) in enumerate(series.items()):
        if colour_by_method:
            method = methods[index]
            colour = METHOD_COLOURS[method]
            style = _STYLES[methods[:index].count(method)]
        else:
            colour = PALETTE[index % len(PALETTE)]
            style = _STYLES[index // len(PALETTE)]
        styled[label] = (groups, colour, style)
    return styled


def _prediction_label(comparison: Comparison) -> str:
    if any(group.head_only for group in comparison.groups):
        return "predicted (on the initial features)"
    return "predicted"


def _add_legend(figure: Figure, comparison: Comparison, explain_marks: bool) -> None:
    """Add the legend of the series, with room for it, and a title if some series were left out."""
    drawn = _styled_series(comparison)
    entries = {fill(label, 90): (colour, style) for label, (_, colour, style) in drawn.items()}
    # Widths are in characters, of which about 11 fit in an inch.
    column_width = max([20, *map(len, entries)]) + 6
    columns = max(1, min(4, int(figure.get_figwidth() * 11 / column_width)))
    banded = any(np.isfinite(group.band("worst_class_error")).all() for group in comparison.groups)
    key = prediction_key(_prediction_label(comparison), banded) if explain_marks else {}
    if explain_marks and "paper" in comparison.expectations:
        key["crosses: the paper's theory"] = Line2D([], [], color="grey", **PAPER_LOOK)
    legend(figure, entries, key, columns)
    legend_rows = (len(entries) + 2) // columns
    figure.set_figheight(figure.get_figheight() + 0.2 * legend_rows)
    total = len(comparison.series())
    if total > len(drawn):
        figure.suptitle(f"The first {len(drawn)} of {total} series; the table has them all", fontsize=9)


def errors_plot(comparison: Comparison) -> Figure:
    """Return a plot of the three metrics against the swept value, or side by side if nothing numeric was swept."""
    figure, axes = panels(1, 3)
    for ax, (metric, name) in zip(axes[0], METRIC_NAMES.items()):
        for groups, colour, style in _styled_series(comparison).values():
            x = comparison.x(groups)
            means = [group.mean("test", metric) for group in groups]
            spreads = [group.deviation(metric) for group in groups]
            theory = [group.mean("theory", metric) for group in groups]
            low, high = np.array([group.band(metric) for group in groups]).T
            ax.errorbar(x, means, np.nan_to_num(spreads), fmt=_MARKERS[style], color=colour, markersize=4.5)
            if len(x) > 1:
                ax.plot(x, theory, style, color=colour)
                ax.fill_between(x, low, high, color=colour, alpha=0.16, linewidth=0)
            else:
                ax.plot(x, theory, "_", color=colour, markersize=18, markeredgewidth=1.6)
                ax.vlines(x, low, high, color=colour, alpha=0.16, linewidth=18)
            paper = [group.mean("paper", metric) for group in groups]
            ax.plot(x, paper, color=colour, **PAPER_LOOK)
        ax.set_ylabel(name)
        _label_axis(ax, comparison)
    _add_legend(figure, comparison, explain_marks=True)
    return figure


def _label_axis(ax: Axes, comparison: Comparison) -> None:
    """Label the x axis, and make it logarithmic if the swept values are positive and span more than a factor of 30."""
    positions = comparison.positions()
    ax.set_xlabel(comparison.axis or "setting")
    if not positions:
        ax.set_xticks([])
        ax.margins(x=0.2)
    elif "inf" in positions:
        ax.set_xticks(list(positions.values()), list(positions))
    elif 0 < 30 * min(positions.values()) < max(positions.values()):
        ax.set_xscale("log")


def classes_plot(comparison: Comparison) -> Figure | None:
    """Return a plot of each run's class errors, measured against predicted, or None if no run has a prediction."""
    if not any(run.results.theory for run in comparison.runs):
        return None
    figure, axes = panels(1, 1, height=3.6)
    ax = axes[0, 0]
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for groups, colour, style in _styled_series(comparison).values():
        runs = [run.results.sections() for group in groups for run in group.runs if run.results.theory]
        x = np.array([error for sections in runs for error in sections["theory"].class_error], dtype=float)
        y = np.array([error for sections in runs for error in sections["test"].class_error], dtype=float)
        ax.plot(x, y, _MARKERS[style], color=colour, markersize=4, mec="white", mew=0.3, rasterized=len(x) > 500)
    ax.set(xlabel=f"Class error, {_prediction_label(comparison)}", ylabel="Class error, measured", aspect="equal")
    _add_legend(figure, comparison, explain_marks=False)
    return figure


def forecast_plot(
    errors_after: Callable[[int], EstimatedErrors], trusted: int, marked: list[int], target: float | None
) -> Figure:
    """Return a plot of the errors against the number of new labels, which is dashed beyond the `trusted` number.

    `marked` are budgets to point out.
    """
    spaced = (np.linspace(0, 1, 40) ** 2 * max([trusted, *marked])).round().astype(int)
    budgets = np.unique([*spaced, trusted, *marked])
    errors = [errors_after(int(budget)) for budget in budgets]
    figure, axes = panels(1, 1, height=3.2)
    ax = axes[0, 0]
    for metric, colour in zip(("worst_class_error", "balanced_error"), PALETTE):
        values = np.array([getattr(each, metric) for each in errors])
        ax.fill_between(budgets, *np.array([each.band(metric) for each in errors]).T, color=colour, alpha=0.2, lw=0)
        ax.plot(budgets[budgets <= trusted], values[budgets <= trusted], color=colour, label=METRIC_NAMES[metric])
        ax.plot(budgets[budgets >= trusted], values[budgets >= trusted], "--", color=colour)
        ax.plot(budgets[np.isin(budgets, marked)], values[np.isin(budgets, marked)], "o", color=colour, clip_on=False)
    if budgets[-1] > trusted:
        ax.axvspan(trusted, budgets[-1], color="grey", alpha=0.12, lw=0, label="extrapolation")
    if target is not None:
        ax.axhline(target, color="black", linestyle=":", linewidth=1, label="target")
    ax.set(xlabel="New labels, shared as planned", ylabel="Forecast error, with a 90% band", ylim=(0, None))
    ax.margins(x=0)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure
