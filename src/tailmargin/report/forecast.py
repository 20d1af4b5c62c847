"""The plot of `tailmargin advise TABLE`."""

import numpy as np
from matplotlib.figure import Figure

from tailmargin.auto.forecast import TRUSTED_GROWTH, Forecast
from tailmargin.report.style import METRIC_NAMES, PALETTE, panels


def forecast_plot(forecast: Forecast, marked: list[int], target: float | None) -> Figure:
    """Errors against new labels, shared as planned. `marked` are budgets to point out."""
    trusted = int(forecast.now.counts.sum()) * (TRUSTED_GROWTH - 1)
    budgets = np.unique([*(np.linspace(0, 1, 40) ** 2 * max([trusted, *marked])).round().astype(int), trusted, *marked])
    errors = [forecast.planned(int(budget)) for budget in budgets]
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
