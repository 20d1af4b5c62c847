"""The plots of a report."""

from itertools import cycle
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tailmargin.report.comparison import Comparison
from tailmargin.report.groups import Group
from tailmargin.report.style import METHOD_COLOURS, METRIC_NAMES, PALETTE, legend, panels, prediction_key

MOST_SERIES = 12
_STYLES = ("-", "--", ":", "-.")
_MARKERS = dict(zip(_STYLES, "os^D"))


def _drawn(comparison: Comparison) -> dict[str, tuple[list[Group], str, str]]:
    """Each series with its colour and line style. Methods keep their colours, and their variants differ in style."""
    series = dict(list(comparison.series().items())[:MOST_SERIES])
    methods = [str(groups[0].runs[0].settings.get("loss")) for groups in series.values()]
    by_method = (len(set(methods)) > 1 or len(methods) == 1) and max(map(methods.count, methods)) <= len(_STYLES)
    if by_method and set(methods) <= set(METHOD_COLOURS):
        looks = [
            (METHOD_COLOURS[method], _STYLES[methods[:index].count(method)]) for index, method in enumerate(methods)
        ]
    else:
        looks = [(colour, _STYLES[index // len(PALETTE)]) for index, colour in zip(range(len(series)), cycle(PALETTE))]
    return {label: (groups, *look) for (label, groups), look in zip(series.items(), looks)}


def _predicted(comparison: Comparison) -> str:
    return "predicted" + " (on the initial features)" * any(group.head_only for group in comparison.groups)


def _finish(figure: Figure, comparison: Comparison, key: bool) -> Figure:
    drawn, total = _drawn(comparison), len(comparison.series())
    entries = {fill(label, 90): (colour, style) for label, (_, colour, style) in drawn.items()}
    columns = max(1, min(4, int(figure.get_figwidth() * 11 / (max(map(len, [*entries, " " * 20])) + 6))))
    banded = any(np.isfinite(group.band("worst_class_error")).all() for group in comparison.groups)
    legend(figure, entries, prediction_key(_predicted(comparison), banded) if key else {}, columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * ((len(entries) + 2) // columns))
    if total > len(drawn):
        figure.suptitle(f"The first {len(drawn)} of {total} series; the table has them all", fontsize=9)
    return figure


def errors_plot(comparison: Comparison) -> Figure:
    """The three metrics against the swept value, or side by side if nothing numeric was swept."""
    figure, axes = panels(1, 3)
    for ax, (metric, name) in zip(axes[0], METRIC_NAMES.items()):
        for groups, colour, style in _drawn(comparison).values():
            x = comparison.x(groups)
            means, spreads = (
                [group.mean("test", metric) for group in groups],
                [group.deviation(metric) for group in groups],
            )
            theory = [group.mean("theory", metric) for group in groups]
            low, high = np.array([group.band(metric) for group in groups]).T
            ax.errorbar(x, means, np.nan_to_num(spreads), fmt=_MARKERS[style], color=colour, markersize=4.5)
            if len(x) > 1:
                ax.plot(x, theory, style, color=colour)
                ax.fill_between(x, low, high, color=colour, alpha=0.16, linewidth=0)
            else:
                ax.plot(x, theory, "_", color=colour, markersize=18, markeredgewidth=1.6)
                ax.vlines(x, low, high, color=colour, alpha=0.16, linewidth=18)
        ax.set_ylabel(name)
        _label_axis(ax, comparison)
    return _finish(figure, comparison, key=True)


def _label_axis(ax: Axes, comparison: Comparison) -> None:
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
    """Every class of every run, measured against predicted."""
    if not any(run.results.theory for run in comparison.runs):
        return None
    figure, axes = panels(1, 1, height=3.6)
    ax = axes[0, 0]
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for groups, colour, style in _drawn(comparison).values():
        runs = [run.results for group in groups for run in group.runs if run.results.theory]
        x, y = (
            np.array([error for results in runs for error in results.sections()[part].class_error], dtype=float)
            for part in ("theory", "test")
        )
        ax.plot(x, y, _MARKERS[style], color=colour, markersize=4, mec="white", mew=0.3, rasterized=len(x) > 500)
    ax.set(xlabel=f"Class error, {_predicted(comparison)}", ylabel="Class error, measured", aspect="equal")
    return _finish(figure, comparison, key=False)
