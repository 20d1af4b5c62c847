"""The limits of LA and MA on random instances."""

import numpy as np
from matplotlib.axes import Axes

from tailmargin.checks import Array
from tailmargin.figures.grid import Request, write
from tailmargin.report.style import PALETTE, panels
from tailmargin.theory.limits import la_limit, ma_limit
from tailmargin.theory.mixture import Mixture

_DIFFERENCES = (("LA", "MA"), ("LA", "MA with bias"), ("MA with bias", "MA"))


def _random_instance(rng: np.random.Generator, kind: str) -> tuple[Mixture, float]:
    """Return a random mixture and bias penalty. By `kind`, the signals are equal, or rise or fall with the counts."""
    classes = int(rng.integers(3, 11))
    rho = rng.uniform(1, 1000)
    signals = np.sort(rng.uniform(0.01, 1, classes))
    counts = np.sort(rng.integers(1, 201, classes))
    signals_by_kind = {"equal": rng.choice(signals), "aligned": signals, "reversed": signals[::-1]}
    return Mixture(counts, signals_by_kind[kind]), rho


def _draw_histogram(ax: Axes, differences: Array, first: str, second: str) -> None:
    """Draw the histogram of `differences`, which are the bounds of the method `first` less those of `second`."""
    low = min(differences.min(), 0) - 0.005
    high = max(differences.max(), 0) + 0.005
    ax.hist(differences, bins=40, range=(low, high), color=PALETTE[0])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_title(f"{first} is better in {(differences < 0).sum()}, worse in {(differences > 0).sum()}", fontsize=8)
    ax.set_xlabel(f"{first} − {second}", fontsize=9)
    ax.locator_params(axis="x", nbins=4)


def histograms(request: Request) -> None:
    """appendix:fig:la_vs_ma_comparison. Differences between the worst-class lower bounds of LA and MA."""
    rng = np.random.default_rng(0)
    records = []
    figure, axes = panels(3, 3, 3.1, 2.1)
    for row, kind in zip(axes, ("equal", "aligned", "reversed")):
        bounds = []
        for _ in range(500):
            mixture, rho = _random_instance(rng, kind)
            bound = {
                "LA": la_limit(mixture, rho).max(),
                "MA": ma_limit(mixture).max(),
                "MA with bias": ma_limit(mixture, rho).max(),
            }
            bounds.append(bound)
            records.append({"signals": kind, "classes": len(mixture.counts), "rho": rho, **bound})
        for ax, (first, second) in zip(row, _DIFFERENCES):
            differences = np.round([bound[first] - bound[second] for bound in bounds], 12)
            _draw_histogram(ax, differences, first, second)
        row[0].set_ylabel(f"instances, {kind} signals", fontsize=9)
    figure.suptitle(
        "Differences in the worst-class lower bound in infinite dimension, on 500 random instances a row", fontsize=10
    )
    write(request, "histograms", figure, records)
