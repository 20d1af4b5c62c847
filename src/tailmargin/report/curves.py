"""The plot of runs' training curves."""

from textwrap import fill

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tailmargin.report.comparison import Comparison
from tailmargin.report.style import METRIC_NAMES, PALETTE, legend, literal, panels
from tailmargin.runs.results import Results

_MOST_PANELS = 24
_COLUMNS = 3
_COLOURS = {"worst_class_error": PALETTE[3], "balanced_error": PALETTE[0]}


def curves_plot(comparison: Comparison) -> Figure | None:
    """Return a panel for each setting, with each seed's curves, or None if no run has logged two steps."""
    runs = {
        comparison.label(group): [run.results for run in group.runs if len(run.results.curve or []) > 1]
        for group in comparison.groups
    }
    runs = {label: results for label, results in runs.items() if results}
    if not runs:
        return None
    drawn = list(runs)[:_MOST_PANELS]
    columns = min(_COLUMNS, len(drawn))
    figure, axes = panels(-(-len(drawn) // columns), columns, height=2.5, sharey=True)
    for ax, label in zip(axes.flat, drawn):
        for results in runs[label]:
            _draw_run(ax, results, opacity=len(runs[label]) ** -0.5)
        ax.set_xscale("log")
        ax.set_title(literal(fill(label, 45)), fontsize=9)
        ax.set_xlabel("step", fontsize=9)
    for ax in axes.flat[len(drawn) :]:
        ax.remove()
    for ax in axes[:, 0]:
        ax.set_ylabel("Test error", fontsize=9)
    if len(runs) > len(drawn):
        figure.suptitle(f"The first {len(drawn)} of {len(runs)} settings", fontsize=9)
    entries = {METRIC_NAMES[metric]: (colour, "-") for metric, colour in _COLOURS.items()}
    legend(figure, entries, _key([results for label in drawn for results in runs[label]]), columns=3)
    return figure


def _draw_run(ax: Axes, results: Results, opacity: float) -> None:
    predicted = results.curve_prediction
    for metric, colour in _COLOURS.items():
        ax.plot(*results.along_curve("test", metric), "o", color=colour, markersize=3, alpha=opacity)
        ax.plot(*results.along_curve(predicted, metric), color=colour, linewidth=1.3, alpha=opacity)
        steps, bands = results.along_curve(predicted, f"{metric}_interval")
        if steps:
            low, high = zip(*bands)
            ax.fill_between(steps, low, high, color=colour, alpha=0.14 * opacity**2, linewidth=0)
        if results.limit is not None:
            ax.axhline(getattr(results.limit, metric), color=colour, linestyle="--", linewidth=0.9, alpha=opacity)
    ax.axvline(results.kept_step, color="black", linestyle=":", linewidth=1.1, alpha=opacity)


def _key(runs: list[Results]) -> dict[str, object]:
    """Return the legend's handles, by label, for the marks that these runs have."""
    key: dict[str, object] = {"dots: measured": Line2D([], [], color="grey", marker="o", markersize=4, linestyle="")}
    line = Line2D([], [], color="grey")
    if any(run.along_curve(run.curve_prediction, "balanced_error_interval")[0] for run in runs):
        key["lines: predicted, with a 90% band"] = (Patch(color="grey", alpha=0.25, linewidth=0), line)
    elif any(run.along_curve(run.curve_prediction, "balanced_error")[0] for run in runs):
        key["lines: predicted"] = line
    if any(run.limit is not None for run in runs):
        key["predicted limit"] = Line2D([], [], color="grey", linestyle="--")
    key["kept step"] = Line2D([], [], color="black", linestyle=":")
    return key
