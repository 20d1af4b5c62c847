"""Which rows to label next, by uncertainty herding (Bae et al., 2025).

A row's *coverage* is its largest kernel value with a labelled or chosen row. Each choice is the row `j` that adds most
to the weighted coverage, `Σ_n weights[n]·max(0, k(n, j) - coverage[n])`. So it stands for many rows that are uncertain
and far from any label, as those of a class that has none are.
"""

from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.linalg import blocks
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.margin.task import Progress
from tailmargin.unlabelled.graph import cluster_coordinates, plain_coordinates
from tailmargin.unlabelled.sample import stacked

_CANDIDATES = 5000  # of a larger pool, the uncertain rows are the likeliest to be among them
_MOST_AT_ONCE = 1000  # a larger budget is spent in rounds, each with new candidates
_MOST_COVERING = 3000  # of the labelled rows
_WIDTH = 0.5  # of the kernel, as a share of the median distance
_LEAST_UNCERTAINTY = 1e-3  # so that coverage still decides where the model is sure of every row


def labelling_weights(probabilities: Array, counts: Array) -> Array:
    """Return how much a label near each row is worth (n,), from its `probabilities` (n, c) and the `counts` (c,).

    That is 1 less the gap between its two likeliest classes, over the number of labels that its class has. A common
    class would otherwise get most labels, and all of them at its borders, which would then set its offset.
    """
    second, first = np.partition(probabilities, -2, axis=1)[:, -2:].T
    return np.maximum(1 - (first - second), _LEAST_UNCERTAINTY) * (probabilities @ (1 / counts))


def herd(labelled: Any, pool: Any, weights: Array, budget: int, seed: int, progress: Progress) -> Array:
    """Return the positions of `budget` rows of the `pool` (m, d), best first, given their `weights` (m,).

    The rows must differ from each other and from the `labelled` ones (n, d), of which there may be none.
    """
    rng = np.random.default_rng([seed, labelled.shape[0]])
    chosen = np.empty(0, dtype=int)
    for batch in blocks(budget, _MOST_AT_ONCE):
        progress(f"choosing rows, {batch.start:,} of {budget:,} done")
        free = np.setdiff1d(np.arange(len(weights)), chosen)
        positions, candidate_weights = _candidates(weights[free], rng)
        covering = stacked(labelled, pool[chosen])
        covering = covering[rng.permutation(covering.shape[0])[:_MOST_COVERING]]
        kernel, coverage = _kernel_and_coverage(pool[free[positions]], covering, seed)
        picks = greedy_cover(kernel, coverage, candidate_weights, batch.stop - batch.start)
        chosen = np.r_[chosen, free[positions[picks]]]
    return chosen


def greedy_cover(kernel: Array, coverage: Array, weights: Array, count: int) -> Array:
    """Return `count` positions, each of which adds most to the `coverage` (m,) under this symmetric `kernel` (m, m).

    Gains only fall as rows are chosen, so a row's is worked out again only when its old one would win.
    """
    coverage = coverage.astype(kernel.dtype)
    weights = (weights / weights.max()).astype(kernel.dtype)
    gains = np.full(len(kernel), np.inf)
    is_current = np.zeros(len(kernel), dtype=bool)
    chosen: list[int] = []
    while len(chosen) < count:
        best = int(gains.argmax())
        if is_current[best]:
            chosen.append(best)
            coverage = np.maximum(coverage, kernel[best])
            gains[best] = -np.inf
            is_current[:] = False
        else:
            gains[best] = np.maximum(kernel[best] - coverage, 0) @ weights
            is_current[best] = True
    return np.array(chosen, dtype=int)


def _candidates(weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the positions of a sample, and weights with which it stands for all rows.

    This is priority sampling, in which a row's chance follows its weight.
    """
    if len(weights) <= _CANDIDATES:
        return np.arange(len(weights)), weights
    priorities = weights / (1 - rng.random(len(weights)))
    threshold, *_ = np.partition(priorities, -_CANDIDATES - 1)[-_CANDIDATES - 1 :]
    positions = np.flatnonzero(priorities > threshold)
    return positions, np.maximum(weights[positions], threshold)


def _kernel_and_coverage(candidates: Any, covering: Any, seed: int) -> tuple[Array, Array]:
    """Return the kernel (m, m) of the `candidates` (m, d), and their coverage (m,) by the `covering` rows (n, d).

    Its distances are half those of the rows as they are, and half those in which their clusters stand out.
    """
    count = candidates.shape[0]
    plain = plain_coordinates(stacked(candidates, covering), seed)
    points = np.hstack([each / median_distance(each) for each in (plain, cluster_coordinates(plain))]) / np.sqrt(2)
    kernel = np.empty((count, count), np.float32)
    coverage = np.empty(count)
    done = 0
    for block in Kernel(points, _WIDTH).test_blocks(points[:count]):
        rows = slice(done, done + len(block))
        kernel[rows] = block[:, :count]
        coverage[rows] = block[:, count:].max(axis=1, initial=0.0)
        done = rows.stop
    return kernel, coverage
