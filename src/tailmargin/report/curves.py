"""The plot of runs' training curves."""

from dataclasses import replace
from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tailmargin.checks import Array
from tailmargin.report.comparison import Comparison
from tailmargin.report.groups import Group
from tailmargin.report.style import METRIC_NAMES, PALETTE, PAPER_LOOK, legend, literal, panels

_MOST_PANELS = 24
_COLUMNS = 3
_COLOURS = {"worst_class_error": PALETTE[3], "balanced_error": PALETTE[0]}


def curves_plot(comparison: Comparison) -> Figure | None:
    """Return a panel for each setting, with its curves averaged over seeds, or None if none has logged two steps."""
    groups = [group for group in map(_with_curves, comparison.groups) if group.runs]
    if not groups:
        return None
    drawn = groups[:_MOST_PANELS]
    columns = min(_COLUMNS, len(drawn))
    figure, axes = panels(-(-len(drawn) // columns), columns, height=2.5, sharey=True)
    for ax, group in zip(axes.flat, drawn):
        for metric, colour in _COLOURS.items():
            _draw_measured(ax, group, metric, colour)
            _draw_predicted(ax, group, metric, colour)
        for step in {run.results.kept_step for run in group.runs}:
            ax.axvline(step, color="black", linestyle=":", linewidth=1.1, alpha=len(group.runs) ** -0.5)
        ax.set_xscale("log")
        ax.set_title(literal(fill(comparison.label(group), 45)), fontsize=9)
        ax.set_xlabel("step", fontsize=9)
    for ax in axes.flat[len(drawn) :]:
        ax.remove()
    for ax in axes[:, 0]:
        ax.set_ylabel("Test error", fontsize=9)
    if len(groups) > len(drawn):
        figure.suptitle(f"The first {len(drawn)} of {len(groups)} settings", fontsize=9)
    entries = {METRIC_NAMES[metric]: (colour, "-") for metric, colour in _COLOURS.items()}
    legend(figure, entries, _key(drawn), columns=3)
    return figure


def _with_curves(group: Group) -> Group:
    """Return the group of those runs that logged at least two steps."""
    return replace(group, runs=[run for run in group.runs if len(run.results.curve or []) > 1])


def _predicted(group: Group, key: str) -> tuple[list[int], Array]:
    """Return the steps at which the runs predicted `key`, and the mean prediction at each."""
    steps, values = group.along_curve(group.runs[0].results.curve_prediction, key)
    return steps, values.mean(axis=0)


def _draw_measured(ax: Axes, group: Group, metric: str, colour: str) -> None:
    steps, values = group.along_curve("test", metric)
    deviations = values.std(axis=0, ddof=1) if len(group.runs) > 1 else None
    ax.errorbar(steps, values.mean(axis=0), deviations, fmt="o", color=colour, markersize=3, elinewidth=0.6)


def _draw_predicted(ax: Axes, group: Group, metric: str, colour: str) -> None:
    ax.plot(*_predicted(group, metric), color=colour, linewidth=1.3)
    steps, band = _predicted(group, f"{metric}_interval")
    if steps:
        ax.fill_between(steps, band[:, 0], band[:, 1], color=colour, alpha=0.14, linewidth=0)
    if group.sections("limit"):
        ax.axhline(group.mean("limit", metric), color=colour, linestyle="--", linewidth=0.9)
    if group.sections("paper"):
        last_step = group.along_curve("test", metric)[0][-1]
        ax.plot(last_step, group.mean("paper", metric), color=colour, **PAPER_LOOK)


def _key(groups: list[Group]) -> dict[str, object]:
    """Return the legend's handles, by label, for the marks that these groups have."""
    measured = "dots: measured"
    if any(len(group.runs) > 1 for group in groups):
        measured += ", mean over seeds ± 1 sd"
    key: dict[str, object] = {measured: Line2D([], [], color="grey", marker="o", markersize=4, linestyle="")}
    line = Line2D([], [], color="grey")
    if any(_predicted(group, "balanced_error_interval")[0] for group in groups):
        key["lines: predicted, with a 90% band"] = (Patch(color="grey", alpha=0.25, linewidth=0), line)
    elif any(_predicted(group, "balanced_error")[0] for group in groups):
        key["lines: predicted"] = line
    if any(group.sections("limit") for group in groups):
        key["predicted limit"] = Line2D([], [], color="grey", linestyle="--")
    if any(group.sections("paper") for group in groups):
        key["the paper's limit"] = Line2D([], [], color="grey", **PAPER_LOOK)
    key["kept step"] = Line2D([], [], color="black", linestyle=":")
    return key
