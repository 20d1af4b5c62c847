"""The head for features that were fine-tuned on the same examples.

Leaving an example out of the head does not leave it out of the fine-tuning, so its scores are too good, and its frozen
features' scores are too poor. A few examples are spared from the fine-tuning, and show what blend of the two is right.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from tailmargin.adjustment import Adjustment
from tailmargin.auto.fitting import Options, Tuning
from tailmargin.checks import Array
from tailmargin.margin.problems import Progress
from tailmargin.sampling import drawn
from tailmargin.theory.estimate import EstimatedErrors, HeldOut, trials_of

_SHARE, _MOST = 0.15, 12  # of each class
_GAMMA = 0.25  # fine-tuning tightens the small classes most, so margins have less noise to even out
_BLENDS = np.linspace(0, 1, 21)


def spared_rows(labels: Array, seed: int) -> Array:
    """A mask of the examples to keep out of the fine-tuning. A class of under seven keeps all of its own."""
    return drawn(labels, np.minimum((_SHARE * np.bincount(labels)).astype(int), _MOST), seed)


@dataclass(frozen=True, eq=False)
class Refit:
    """`weights` (features, classes) and `bias` give the scores before the offsets."""

    weights: Array
    bias: Array
    adjustment: Adjustment
    errors: EstimatedErrors
    hopeless: Array
    settings: dict[str, Any]

    @classmethod
    def of(
        cls, tuned: Array, frozen: Array, labels: Array, spared: Array, options: Options, progress: Progress
    ) -> "Refit":
        """From the features after and before fine-tuning."""
        before = Tuning(frozen, labels, options, progress=progress)
        after = Tuning(tuned[before.rows], before.labels, options, progress=progress)
        after.start = replace(after.start, gamma=_GAMMA)
        cautious = before.trial(after.setting).verdict.held_out
        scores = cautious.scores[after.rows] - cautious.level + after.verdict.held_out.level
        verdict = replace(
            after.verdict, held_out=blended(after.verdict.held_out, scores, spared[before.rows][after.rows])
        )
        adjustment = Adjustment(after.adjustment.margins, after.adjustment.temperatures, verdict.offsets)
        # Only the spared examples were truly held out, so the intervals are as wide as they allow.
        trials = np.minimum(verdict.errors.trials, trials_of(np.bincount(labels, spared)))
        errors = replace(verdict.errors, counts=np.bincount(labels), trials=trials)
        return cls(after.predictor()[1], after.best.solution.bias, adjustment, errors, verdict.hopeless, after.settings)


def blended(hopeful: HeldOut, cautious: Array, spared: Array) -> HeldOut:
    """By the blend that has the error to expect, given how often the `spared` examples err beside their classmates.

    Where errors are rare or few were spared, that says little, and all blends count about equally.
    """
    labels, counts = hopeful.labels, hopeful.counts

    def at(blend: float) -> HeldOut:
        return hopeful.with_scores(hopeful.scores + (blend * ~spared)[:, None] * (cautious - hopeful.scores))

    def soft_errors(held_out: HeldOut) -> Array:
        return expit(-held_out.leads(hopeful.level) / (0.3 * hopeful.evidence.unit))

    sizes = np.bincount(labels, spared)
    weights = ~spared * (sizes / np.maximum(counts - sizes, 1))[labels]  # so that the others stand for the spared
    # The spared examples may be hard or easy by chance, which shows on the frozen features too.
    luck = 0.5 * (spared - weights) @ soft_errors(hopeful.with_scores(cautious))

    rates, log_chances = [], []
    for errors in map(soft_errors, map(at, _BLENDS)):
        variance = weights @ errors**2 - (weights @ errors) ** 2 / max(sizes.sum(), 1) + 1
        log_chances.append(-(((spared - weights) @ errors - luck) ** 2 / variance + np.log(variance)) / 2)
        rates.append(errors @ (1 / counts)[labels])
    return at(_BLENDS[np.abs(np.array(rates) - softmax(log_chances) @ rates).argmin()])
