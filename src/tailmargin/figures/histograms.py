"""The limits of LA and MA on random instances."""

import numpy as np

from tailmargin.figures.grid import Request, write
from tailmargin.report.style import PALETTE, panels
from tailmargin.theory.limits import la_limit, ma_limit
from tailmargin.theory.mixture import Mixture

_DIFFERENCES = (("LA", "MA"), ("LA", "MA with bias"), ("MA with bias", "MA"))


def histograms(request: Request) -> None:
    """appendix:fig:la_vs_ma_comparison. Differences between the worst-class lower bounds of LA and MA."""
    rng, records = np.random.default_rng(0), []
    figure, axes = panels(3, 3, 3.1, 2.1)
    for row, kind in zip(axes, ("equal", "aligned", "reversed")):
        bounds = []
        for _ in range(500):
            c, rho = int(rng.integers(3, 11)), rng.uniform(1, 1000)
            signals = np.sort(rng.uniform(0.01, 1, c))
            mixture = Mixture(
                np.sort(rng.integers(1, 201, c)),
                {"equal": rng.choice(signals), "aligned": signals, "reversed": signals[::-1]}[kind],
            )
            bounds.append(
                {
                    "LA": la_limit(mixture, rho).max(),
                    "MA": ma_limit(mixture).max(),
                    "MA with bias": ma_limit(mixture, rho).max(),
                }
            )
            records.append({"signals": kind, "classes": c, "rho": rho, **bounds[-1]})
        for ax, (first, second) in zip(row, _DIFFERENCES):
            differences = np.round([bound[first] - bound[second] for bound in bounds], 12)
            ax.hist(
                differences,
                bins=40,
                range=(min(differences.min(), 0) - 0.005, max(differences.max(), 0) + 0.005),
                color=PALETTE[0],
            )
            ax.axvline(0, color="black", linewidth=0.8)
            ax.set_title(
                f"{first} is better in {(differences < 0).sum()}, worse in {(differences > 0).sum()}", fontsize=8
            )
            ax.set_xlabel(f"{first} − {second}", fontsize=9)
            ax.locator_params(axis="x", nbins=4)
        row[0].set_ylabel(f"instances, {kind} signals", fontsize=9)
    figure.suptitle(
        "Differences in the worst-class lower bound in infinite dimension, on 500 random instances a row", fontsize=10
    )
    write(request, "histograms", figure, records)
