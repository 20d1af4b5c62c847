"""The plot of `tailmargin advise TABLE`."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.report.style import METRIC_NAMES, PALETTE, panels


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
