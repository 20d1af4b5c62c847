"""Any covariance, for many classes: seeded sampling of the difference from the nearest independent model."""

import numpy as np
from scipy.linalg import svd

from tailmargin.checks import Array
from tailmargin.linalg import matmul
from tailmargin.theory.gaussian.independent import IndependentScores
from tailmargin.theory.gaussian.scores import Scores


def sampled_confusion(scores: Scores, control: IndependentScores, tolerance: float) -> Array:
    """Sample until `tolerance` is 4.5 standard errors of every class error.

    Both models see the same noise, and with many classes they seldom disagree, so the difference needs few samples.
    Where the control is no help, the plain estimate is used.
    """
    c, unit = len(scores.mean), float(np.median(control.deviation))
    # Rotate the noise so that it moves both models' scores as alike as possible, up to a common shift.
    weights = control.deviation**-2 / (control.deviation**-2).sum()
    root = scores.root - (scores.root * weights).sum(axis=1, keepdims=True)
    root = np.vstack([root, np.zeros((max(c - len(root), 0), c))])
    left, _, right = svd(root / control.deviation, full_matrices=False, lapack_driver="gesvd" if c < 100 else "gesdd")
    root = (matmul(matmul(left, right).T, root) / unit).astype(np.float32)
    actual, model = (
        _Winners(scores.mean / unit, control.base / unit),
        _Winners((control.base + np.diag(control.lift)) / unit, control.base / unit),
    )
    rng, truth = np.random.default_rng(0), np.arange(c)
    tallies, disagreements, samples = np.zeros((2, c * c)), np.zeros(c), 0
    while True:
        noise = rng.standard_normal((max(2**21 // c, 64), c), dtype=np.float32)
        winners = actual(matmul(noise, root)), model(noise * (control.deviation / unit).astype(np.float32))
        for tally, winner in zip(tallies, winners):
            tally += np.bincount((winner + truth * c).ravel(), minlength=c * c)
        disagreements += ((winners[0] == truth) != (winners[1] == truth)).sum(axis=0)
        samples += len(noise)
        plain, controls = tallies.reshape(2, c, c) / samples
        variances = np.stack([np.diag(plain) * (1 - np.diag(plain)), disagreements / samples])
        if 4.5**2 * (variances.min(axis=0).max() + 2 / samples) <= tolerance**2 * samples:
            return np.where((variances[1] <= variances[0])[:, None], plain - controls + control.confusion(), plain)


class _Winners:
    """`argmax_k(mean[y, k] + noise[n, k])` for every sample n and class y, looking only at rivals that can win."""

    def __init__(self, mean: Array, base: Array) -> None:
        c = len(mean)
        others = np.where(np.eye(c), np.nan, mean)
        shift = np.nanmedian(others - base, axis=1, keepdims=True) + base.max()
        others = (others - shift).astype(np.float32)
        self.own = (np.diag(mean) - shift[:, 0]).astype(np.float32)
        self.high = np.nanmax(others, axis=0)
        self.rivals = np.ascontiguousarray(np.nan_to_num(others, nan=-np.inf).T)

    def __call__(self, noise: Array) -> Array:
        best, hopes = noise + self.own, noise + self.high
        winner = np.tile(np.arange(noise.shape[1], dtype=np.int32), (len(noise), 1))
        rows = np.arange(len(noise))
        while len(rows):
            rival = hopes[rows].argmax(axis=1)
            alive = hopes[rows, rival] > best[rows].min(axis=1)
            rows, rival = rows[alive], rival[alive]
            score, held = self.rivals[rival] + noise[rows, rival][:, None], best[rows]
            winner[rows] = np.where(score > held, rival[:, None].astype(np.int32), winner[rows])
            best[rows], hopes[rows, rival] = np.maximum(held, score), -np.inf
        return winner
