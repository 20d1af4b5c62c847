"""The robust method: least-distance programming on a growing set of constraints.

It works on features, not on the kernel, so singular and ill-conditioned problems keep their accuracy, and it proves
that data cannot be separated. Its cost is cubic in the number of tight constraints, which such problems keep small.
"""

import math
from itertools import combinations

import numpy as np
from scipy.linalg import lstsq, qr
from scipy.optimize import nnls

from tailmargin.checks import Array
from tailmargin.exceptions import not_separable
from tailmargin.linalg import blocks, matmul
from tailmargin.margin.certificate import Certificate
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.factor import KernelFactor

_MOST_CONSTRAINTS = 3000
_MOST_ENTRIES = 6e7
_ROUNDS = 80


def solve_by_working_set(best: Certificate, coef: Array | None) -> None:
    """Improve `best`, starting from the constraints that `coef` leans on."""
    kernel, constraints = best.kernel, best.constraints
    features, rank = _with_bias(best), kernel.pivoted[0].shape[1]
    found = _generate(features, constraints, None if coef is None else constraints.multipliers(coef) > 0)
    if found is None:
        return
    weights, multipliers, rounds = found
    best.iterations += rounds
    bias = weights[:, -1] / math.sqrt(best.rho)
    best.offer_predictor(kernel.coef_of(weights[:, :rank]), bias)
    if kernel.singular and kernel.eps > 1e-10:
        # A singular kernel in single precision is indefinite; the problem meant is that of its numerical rank.
        best.offer_bound(multipliers, float((matmul(constraints.coef(multipliers), features) ** 2).sum()))
    else:
        best.offer_predictor(*best.offer_multipliers(multipliers))


def refuse_twins(kernel: KernelFactor, labels: Array) -> None:
    """Raise if two points with different labels are equal, as far as the kernel can tell."""
    for rows in blocks(kernel.rows, 512) if kernel.may_have_twins else ():
        sizes = kernel.diagonal[rows, None] + kernel.diagonal
        same = (sizes - 2 * kernel.matrix[rows] <= kernel.precision * sizes) & (labels[rows, None] != labels)
        if same.any():
            first, second = map(int, np.argwhere(same)[0] + [rows.start, 0])
            error = not_separable(f"examples {first} and {second} are identical but have different labels")
            error.twins = first, second
            raise error


def refuse_overlap(best: Certificate) -> None:
    """Raise if two large classes overlap, which is cheap to prove."""
    kernel, labels = best.kernel, best.constraints.labels
    if kernel.ridge:
        return
    counts = np.bincount(labels)
    if len(counts) > 2 and kernel.rows > 300:
        features = _with_bias(best)
        for pair in combinations(np.argsort(-counts)[:4], 2):
            members = np.isin(labels, pair)
            if members.sum() > features.shape[1]:
                binary = Constraints((labels[members] == pair[0]).astype(int), np.ones(2), np.ones(2))
                _generate(features[members], binary, None)


def _with_bias(best: Certificate) -> Array:
    return np.column_stack([best.kernel.pivoted[0], np.full(best.kernel.rows, best.rho**-0.5)])


def _generate(features: Array, constraints: Constraints, chosen: Array | None) -> tuple[Array, Array, int] | None:
    """Weights, multipliers and rounds taken, adding violated constraints until none is left. None if too large."""
    c, t = constraints.shape[0], constraints.temperatures[:, 0]
    unknowns = c * features.shape[1]
    if chosen is None:
        # The nearest class mean is a cheap guess at which constraints are hard.
        means = np.stack([features[constraints.labels == k, :-1].mean(axis=0) for k in range(c)])
        guess = means @ features[:, :-1].T - (means**2).sum(axis=1, keepdims=True) / 2
        chosen = _lowest(constraints.ratios(guess * constraints.temperatures), np.inf, 400)
    result = None
    for rounds in range(1, _ROUNDS + 1):
        rivals, points = np.nonzero(chosen)
        if not 0 < len(points) <= min(_MOST_CONSTRAINTS, _MOST_ENTRIES / unknowns):
            break
        own, index = constraints.labels[points], np.arange(len(points))
        normals = np.zeros((len(points), c, features.shape[1]))
        normals[index, own] = features[points] / t[own, None]
        normals[index, rivals] = -features[points] / t[rivals, None]
        solution = _least_distance(normals.reshape(len(points), -1), constraints.margins[points])
        if solution is None:
            break
        weights, multipliers = solution[0].reshape(c, -1), np.zeros(constraints.shape)
        multipliers[chosen] = solution[1]
        result = weights, multipliers, rounds
        ratios = constraints.ratios(matmul(weights, features.T))
        violated = _lowest(np.where(chosen, np.inf, ratios), 1 - 1e-10, max(200, len(points) // 2))
        if not violated.any():
            break
        chosen = violated | (multipliers > 0) | (chosen & (ratios < 1.1))
    return result


def _lowest(values: Array, below: float, most: int) -> Array:
    mask = np.zeros(values.shape, dtype=bool)
    mask.flat[np.argsort(values, axis=None, kind="stable")[:most]] = True
    return mask & (values < below)


def _least_distance(normals: Array, margins: Array) -> tuple[Array, Array] | None:
    """Minimise `‖x‖` subject to `normals @ x >= margins`, by Lawson and Hanson's reduction to NNLS.

    Returns `x` and the multipliers. The reduction is accurate when `‖x‖` is near 1, so it repeats to find that scale.
    """
    lengths = np.sqrt((normals**2).sum(axis=1))
    if not lengths.all():
        raise not_separable("an example is all zeros and there is no bias")
    normals, margins = normals / lengths[:, None], margins / lengths
    compact = qr(normals.T, mode="r")[0][: len(margins)] if normals.shape[1] > len(margins) else normals.T
    target = np.append(np.zeros(len(compact)), 1.0)
    scale = math.sqrt(margins @ margins)
    for _ in range(4):
        try:
            mix, _ = nnls(np.vstack([compact, margins / scale]), target, maxiter=30 * len(margins))
        except RuntimeError:
            return None
        residual = math.sqrt(((compact @ mix) ** 2).sum())
        if residual <= 1e-13 * mix.sum():
            raise not_separable("the classes overlap in this kernel's feature space, to working precision")
        norm = float(mix @ margins) / residual
        if norm < 100 * scale:
            break
        scale = norm
    multipliers = mix * norm / residual
    x, tight = normals.T @ multipliers, mix > 0
    for _ in range(2):  # the sum above cancels heavily when the margin is thin
        x += lstsq(normals[tight], margins[tight] - normals[tight] @ x, lapack_driver="gelsy", cond=1e-14)[0]
    return x, multipliers / lengths
