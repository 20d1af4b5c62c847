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

_MAX_CONSTRAINTS = 3000
_MAX_ENTRIES = 6e7  # in the matrix of the working set's normals
_MAX_ROUNDS = 80


def solve_by_working_set(best: Certificate, coef: Array | None) -> None:
    """Improve `best`, starting from the constraints that have positive multipliers in `coef` (c, N), if it is given."""
    kernel = best.kernel
    constraints = best.constraints
    features = _features_with_bias(best)
    rank = kernel.pivoted[0].shape[1]
    working_set = None if coef is None else constraints.multipliers(coef) > 0
    solution = _generate_constraints(features, constraints, working_set)
    if solution is None:
        return
    weights, multipliers, rounds = solution
    best.iterations += rounds
    bias = weights[:, -1] / math.sqrt(best.rho)
    best.offer_predictor(kernel.coef_of(weights[:, :rank]), bias)
    if kernel.singular and kernel.eps > 1e-10:
        # A singular kernel in single precision is indefinite; the problem meant is that of its numerical rank.
        dual_weights = matmul(constraints.coef(multipliers), features)
        best.offer_bound(multipliers, float((dual_weights**2).sum()))
    else:
        best.offer_predictor(*best.offer_multipliers(multipliers))


def refuse_twins(kernel: KernelFactor, labels: Array) -> None:
    """Raise if two points with different labels are equal, as far as the kernel can tell."""
    if not kernel.may_have_twins:
        return
    for rows in blocks(kernel.rows, 512):
        norm_sums = kernel.diagonal[rows, None] + kernel.diagonal
        identical = norm_sums - 2 * kernel.matrix[rows] <= kernel.precision * norm_sums
        conflicting = identical & (labels[rows, None] != labels)
        if conflicting.any():
            row_in_block, second = map(int, np.argwhere(conflicting)[0])
            first = rows.start + row_in_block
            error = not_separable(f"examples {first} and {second} are identical but have different labels")
            error.twins = first, second
            raise error


def refuse_overlap(best: Certificate) -> None:
    """Raise if two of the four largest classes overlap, which is cheap to prove."""
    kernel = best.kernel
    labels = best.constraints.labels
    if kernel.ridge:
        return
    counts = np.bincount(labels)
    if len(counts) > 2 and kernel.rows > 300:
        features = _features_with_bias(best)
        largest_classes = np.argsort(-counts)[:4]
        for pair in combinations(largest_classes, 2):
            members = np.isin(labels, pair)
            if members.sum() > features.shape[1]:
                binary_labels = (labels[members] == pair[0]).astype(int)
                binary = Constraints(binary_labels, np.ones(2), np.ones(2))
                _generate_constraints(features[members], binary, None)  # This raises if they overlap.


def _features_with_bias(best: Certificate) -> Array:
    """Return the kernel's pivoted features and a constant one, `1/sqrt(rho)`, for the bias: (N, rank + 1)."""
    return np.column_stack([best.kernel.pivoted[0], np.full(best.kernel.rows, best.rho**-0.5)])


def _generate_constraints(
    features: Array, constraints: Constraints, working_set: Array | None
) -> tuple[Array, Array, int] | None:
    """Solve on the mask `working_set` (c, N), and add violated constraints to it until none is left.

    Return the weights (c, rank + 1) and multipliers (c, N) of the last round that was solved, and the number of rounds.
    Return None if not even the first could be solved, as when it is too large.
    """
    c = constraints.shape[0]
    unknowns = c * features.shape[1]
    if working_set is None:
        working_set = _initial_working_set(features, constraints)
    result = None
    for rounds in range(1, _MAX_ROUNDS + 1):
        rivals, points = np.nonzero(working_set)
        if not 0 < len(points) <= min(_MAX_CONSTRAINTS, _MAX_ENTRIES / unknowns):
            break
        solution = _least_distance(_normals(features, constraints, rivals, points), constraints.margins[points])
        if solution is None:
            break
        flat_weights, working_multipliers = solution
        weights = flat_weights.reshape(c, -1)
        multipliers = np.zeros(constraints.shape)
        multipliers[working_set] = working_multipliers
        result = weights, multipliers, rounds
        ratios = constraints.ratios(matmul(weights, features.T))
        violated = _lowest(np.where(working_set, np.inf, ratios), below=1 - 1e-10, limit=max(200, len(points) // 2))
        if not violated.any():
            break
        nearly_tight = working_set & (ratios < 1.1)
        working_set = violated | (multipliers > 0) | nearly_tight
    return result


def _initial_working_set(features: Array, constraints: Constraints) -> Array:
    """Return a cheap guess at the hard constraints, as a mask (c, N): those that the nearest-mean rule meets worst."""
    means = np.stack([features[constraints.labels == k, :-1].mean(axis=0) for k in range(constraints.shape[0])])
    scores = means @ features[:, :-1].T - (means**2).sum(axis=1, keepdims=True) / 2
    return _lowest(constraints.ratios(scores * constraints.temperatures), below=np.inf, limit=400)


def _normals(features: Array, constraints: Constraints, rivals: Array, points: Array) -> Array:
    """Return a matrix whose row `j` is the normal of the constraint of `points[j]` against class `rivals[j]`.

    Its columns are the flattened weights (c, rank + 1).
    """
    temperatures = constraints.temperatures[:, 0]
    own = constraints.labels[points]
    index = np.arange(len(points))
    normals = np.zeros((len(points), len(temperatures), features.shape[1]))
    normals[index, own] = features[points] / temperatures[own, None]
    normals[index, rivals] = -features[points] / temperatures[rivals, None]
    return normals.reshape(len(points), -1)


def _lowest(values: Array, below: float, limit: int) -> Array:
    """Return a mask of the lowest `values` that are less than `below`, at most `limit` of them."""
    mask = np.zeros(values.shape, dtype=bool)
    mask.flat[np.argsort(values, axis=None, kind="stable")[:limit]] = True
    return mask & (values < below)


def _least_distance(normals: Array, margins: Array) -> tuple[Array, Array] | None:
    """Minimise `‖x‖` subject to `normals @ x >= margins`, by Lawson and Hanson's reduction to NNLS.

    Return `x` and the multipliers, or None if NNLS does not converge. The reduction is accurate when `‖x‖` is near 1,
    so it is repeated to find that scale.
    """
    lengths = np.sqrt((normals**2).sum(axis=1))
    if not lengths.all():
        raise not_separable("an example is all zeros and there is no bias")
    normals = normals / lengths[:, None]
    margins = margins / lengths
    compact = normals.T
    if normals.shape[1] > len(margins):
        # Only the normals' inner products matter, and the triangular factor has the same ones in fewer rows.
        compact = qr(normals.T, mode="r")[0][: len(margins)]
    target = np.append(np.zeros(len(compact)), 1.0)
    scale = math.sqrt(margins @ margins)
    for _ in range(4):
        try:
            combination, _ = nnls(np.vstack([compact, margins / scale]), target, maxiter=30 * len(margins))
        except RuntimeError:
            return None
        residual = math.sqrt(((compact @ combination) ** 2).sum())
        if residual <= 1e-13 * combination.sum():
            raise not_separable("the classes overlap in this kernel's feature space, to working precision")
        norm = float(combination @ margins) / residual
        if norm < 100 * scale:
            break
        scale = norm
    multipliers = combination * norm / residual
    x = normals.T @ multipliers
    # That sum cancels heavily when the margin is thin, so `x` is refined on the tight constraints.
    tight = combination > 0
    for _ in range(2):
        shortfall = margins[tight] - normals[tight] @ x
        x += lstsq(normals[tight], shortfall, lapack_driver="gelsy", cond=1e-14)[0]
    return x, multipliers / lengths
