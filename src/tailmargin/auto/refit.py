"""The head for features that were fine-tuned on the same examples.

Leaving an example out of the head does not leave it out of the fine-tuning, so its scores are too good, and its frozen
features' scores are too poor. A few examples are spared from the fine-tuning, and show what blend of the two is right.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from tailmargin.adjustment import Adjustment
from tailmargin.auto.fitting import Options, Tuning
from tailmargin.auto.search import Verdict
from tailmargin.checks import Array
from tailmargin.margin.problems import Progress
from tailmargin.sampling import drawn
from tailmargin.theory.estimate import HeldOut

_SHARE, _MOST = 0.15, 12  # of each class
_FEWEST = 10  # spared examples that can choose the blend; with fewer it is even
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
    verdict: Verdict
    settings: dict[str, Any]

    @classmethod
    def of(
        cls, tuned: Array, frozen: Array, labels: Array, spared: Array, objective: str, seed: int, progress: Progress
    ) -> "Refit":
        """From the features after and before fine-tuning."""
        options = Options(kernel="linear", objective=objective, seed=seed)
        before = Tuning(frozen, labels, options, progress=progress)
        after = Tuning(tuned[before.rows], before.labels, options, progress=progress)
        after.start = replace(after.start, gamma=_GAMMA)
        cautious = before.trial(after.setting).verdict.held_out
        scores = cautious.scores[after.rows] - cautious.level + after.verdict.held_out.level
        verdict = replace(
            after.verdict, held_out=blended(after.verdict.held_out, scores, spared[before.rows][after.rows])
        )
        adjustment = Adjustment(after.adjustment.margins, after.adjustment.temperatures, verdict.offsets)
        return cls(after.predictor()[1], after.best.solution.bias, adjustment, verdict, after.settings)


def blended(hopeful: HeldOut, cautious: Array, spared: Array) -> HeldOut:
    """The blend under which the other examples err as often as their `spared` classmates do."""
    labels, counts = hopeful.labels, hopeful.counts

    def at(blend: float) -> HeldOut:
        return hopeful.with_scores(hopeful.scores + (blend * ~spared)[:, None] * (cautious - hopeful.scores))

    def soft_errors(held_out: HeldOut) -> Array:
        return expit(-held_out.leads(hopeful.level) / (0.3 * hopeful.evidence.unit))

    if spared.sum() < _FEWEST:
        return at(0.5)
    sizes = np.bincount(labels, spared)
    contrast = np.where(spared, 1, -(sizes / np.maximum(counts - sizes, 1))[labels])
    # The spared examples may be hard or easy by chance, which shows on the frozen features too.
    luck = 0.5 * contrast @ soft_errors(hopeful.with_scores(cautious))
    return at(min(_BLENDS, key=lambda blend: abs(contrast @ soft_errors(at(blend)) - luck)))
