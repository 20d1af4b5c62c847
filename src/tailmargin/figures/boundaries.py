"""Decision boundaries of CDT and MA in the plane."""

from itertools import count

import numpy as np
from matplotlib.colors import ListedColormap

from tailmargin.checks import Array
from tailmargin.exceptions import NotSeparableError
from tailmargin.figures.grid import Request, write
from tailmargin.margin.solver import MarginSolver
from tailmargin.report.style import PALETTE, panels
from tailmargin.theory.rules import standard_rule

# The paper gives the means but not the class sizes. Whether CDT misfits the training set depends on them.
_PROBLEMS = {"boundaries_2": ([[2, 2], [-1, 2]], [100, 5]), "boundaries_3": ([[3, 0], [0, 3], [3, 3]], [5, 30, 100])}
_METHODS = ("cdt", "ma")
_GAMMAS = (0, 0.25, 0.5, 1)
_MARKERS = ("o", "s", "^")


def _separable_draw(means: list[list[int]], y: Array) -> tuple[Array, MarginSolver]:
    """Return separable points for the labels `y`, with shape (N, 2), and their solver.

    Each class is Gaussian noise through a random matrix of its own. The first seed that can be separated is used.
    """
    for seed in count():
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(len(y), 2))
        class_matrices = rng.normal(0, 0.3, (len(means), 2, 2))
        X = np.array(means)[y] + np.einsum("ni,nij->nj", noise, class_matrices[y])
        solver = MarginSolver(X @ X.T, y)
        try:
            solver.solve()
        except NotSeparableError:
            continue
        return X, solver
    raise AssertionError("unreachable")


def boundaries(request: Request) -> None:
    """fig:binary_cdt_failure, fig:mc_cdt_failure. How gamma moves the decision boundary."""
    for name, (means, sizes) in _PROBLEMS.items():
        y = np.repeat(range(len(sizes)), sizes)
        X, solver = _separable_draw(means, y)
        low = np.minimum(X.min(axis=0), 0) - 0.5
        high = X.max(axis=0) + 0.5
        x1, x2 = np.linspace(low, high, 300).T
        plane = np.stack(np.meshgrid(x1, x2), axis=-1)
        colours = np.array(PALETTE[: len(sizes)])
        figure, axes = panels(len(_METHODS), len(_GAMMAS), 2.6, 2.2, sharex=True, sharey=True)
        records = []
        for (row, column), ax in np.ndenumerate(axes):
            method = _METHODS[row]
            gamma = _GAMMAS[column]
            weights = X.T @ solver.solve(standard_rule(np.array(sizes), method, gamma)).coef
            error = float(((X @ weights).argmax(axis=1) != y).mean())
            ax.pcolormesh(
                plane[..., 0],
                plane[..., 1],
                (plane @ weights).argmax(axis=-1),
                cmap=ListedColormap(list(colours)),
                alpha=0.2,
                vmin=0,
                vmax=len(sizes) - 1,
                rasterized=True,
            )
            for k, size in enumerate(sizes):
                label = f"{size} examples" if row == column == 0 else None
                ax.plot(*X[y == k].T, _MARKERS[k], color=colours[k], markersize=3, label=label)
            ax.set_title(f"{method.upper()}, γ = {gamma:g}: training error {error:.2f}", fontsize=9)
            ax.set_xlabel("$x_1$" if row == len(_METHODS) - 1 else "")
            ax.set_ylabel("$x_2$" if column == 0 else "")
            records += [
                {"method": method, "gamma": gamma, "train_error": error, "class": k, "w1": w[0], "w2": w[1]}
                for k, w in enumerate(weights.T)
            ]
        figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=2)
        figure.suptitle("Decision regions without a bias", fontsize=10)
        write(request, name, figure, records)
