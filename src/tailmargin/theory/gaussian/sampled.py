"""Any covariance, for many classes: seeded sampling of the difference from the nearest independent model."""

import numpy as np
from scipy.linalg import svd

from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.gaussian.scores import Scores

_STANDARD_ERRORS = 4.5  # how many must fit within the tolerance
_BATCH_ENTRIES = 2**21


def sampled_confusion(scores: Scores, control: IndependentScores, tolerance: float) -> Array:
    """Return the confusion matrix (c, c), sampled until `tolerance` is `_STANDARD_ERRORS` of every class error.

    `control` is a control variate. Both models see the same noise, and with many classes they seldom disagree, so the
    difference needs few samples. For a class where the control is no help, the plain estimate is used.
    """
    c = len(scores.mean)
    unit = float(np.median(control.deviation))  # Scores are sampled in this unit, in single precision.
    root = (_aligned_root(scores, control) / unit).astype(np.float32)
    control_deviation = (control.deviation / unit).astype(np.float32)
    find_winners = _Winners(scores.mean / unit, control.base / unit)
    find_control_winners = _Winners((control.base + np.diag(control.lift)) / unit, control.base / unit)

    rng = np.random.default_rng(0)
    batch_size = max(_BATCH_ENTRIES // c, 64)
    truth = np.arange(c)
    counts = np.zeros((c, c))
    control_counts = np.zeros((c, c))
    disagreements = np.zeros(c)
    samples = 0
    while True:
        noise = rng.standard_normal((batch_size, c), dtype=np.float32)
        winners = find_winners(matmul(noise, root))
        control_winners = find_control_winners(noise * control_deviation)
        counts += _confusion_counts(winners)
        control_counts += _confusion_counts(control_winners)
        disagreements += ((winners == truth) != (control_winners == truth)).sum(axis=0)
        samples += batch_size

        plain = counts / samples
        plain_variance = np.diag(plain) * (1 - np.diag(plain))
        controlled_variance = disagreements / samples
        worst_variance = np.minimum(plain_variance, controlled_variance).max() + 2 / samples
        if _STANDARD_ERRORS**2 * worst_variance <= tolerance**2 * samples:
            controlled = plain - control_counts / samples + control.confusion()
            control_helps = controlled_variance <= plain_variance
            return np.where(control_helps[:, None], controlled, plain)


def _aligned_root(scores: Scores, control: IndependentScores) -> Array:
    """Return a square root (c, c) of the scores' covariance, up to a common shift of the scores.

    It is rotated so that the same noise moves `scores` and `control` as alike as possible.
    """
    c = len(scores.mean)
    weights = control.deviation**-2 / (control.deviation**-2).sum()
    root = scores.root - (scores.root * weights).sum(axis=1, keepdims=True)
    root = np.vstack([root, np.zeros((max(c - len(root), 0), c))])
    left, _, right = svd(root / control.deviation, full_matrices=False, lapack_driver="gesvd" if c < 100 else "gesdd")
    rotation = matmul(left, right)
    return matmul(rotation.T, root)


def _confusion_counts(winners: Array) -> Array:
    """Return how often (c, c) each class wins for each true class, given `winners` (samples, true classes)."""
    c = winners.shape[1]
    cells = winners + np.arange(c) * c
    return np.bincount(cells.ravel(), minlength=c * c).reshape(c, c)


class _Winners:
    """Finds `argmax_k(mean[y, k] + noise[n, k])` for every sample n and class y, looking only at rivals that can win.

    Each row of `mean` is shifted to lie near `base` (c,), which changes no winner. A rival's highest mean over the true
    classes is then a close upper bound for all of them.
    """

    def __init__(self, mean: Array, base: Array) -> None:
        c = len(mean)
        off_diagonal = np.where(np.eye(c), np.nan, mean)
        shift = np.nanmedian(off_diagonal - base, axis=1, keepdims=True) + base.max()
        off_diagonal = (off_diagonal - shift).astype(np.float32)
        self.own_means = (np.diag(mean) - shift[:, 0]).astype(np.float32)
        self.highest_means = np.nanmax(off_diagonal, axis=0)
        self.rival_means = np.ascontiguousarray(np.nan_to_num(off_diagonal, nan=-np.inf).T)  # [rival, true class]

    def __call__(self, noise: Array) -> Array:
        """Return the winner `[n, y]` for each row of `noise` (samples, c) and each true class."""
        top_scores = noise + self.own_means
        upper_bounds = noise + self.highest_means
        winners = np.tile(np.arange(noise.shape[1], dtype=np.int32), (len(noise), 1))
        rows = np.arange(len(noise))
        # Each sample tries its rivals from the highest bound down, until none can beat a top score.
        while len(rows):
            rival = upper_bounds[rows].argmax(axis=1)
            can_win = upper_bounds[rows, rival] > top_scores[rows].min(axis=1)
            rows = rows[can_win]
            rival = rival[can_win]
            rival_scores = self.rival_means[rival] + noise[rows, rival][:, None]
            previous_top = top_scores[rows]
            winners[rows] = np.where(rival_scores > previous_top, rival[:, None].astype(np.int32), winners[rows])
            top_scores[rows] = np.maximum(previous_top, rival_scores)
            upper_bounds[rows, rival] = -np.inf
        return winners
