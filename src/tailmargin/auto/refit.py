"""A linear head for features that were fine-tuned on the same examples.

Leaving an example out of the head does not leave it out of the fine-tuning. So its held-out scores on the fine-tuned
features are optimistic, while those on the frozen features are pessimistic. A few examples are *spared* from the
fine-tuning. Their scores are honest, and show what mix of the two is right for the others.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.options import FitOptions
from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.held_out.errors import EstimatedErrors, effective_trials, probit
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.spared import Spared
from tailmargin.margin.task import Progress, no_progress
from tailmargin.sampling import drawn_groups
from tailmargin.threads import one_thread

_SPARED_SHARE = 0.15  # of each class
_MOST_SPARED = 12  # of each class
_MIXES = np.linspace(0, 1.25, 6)  # the shares of the pessimistic scores to consider. Above 1, fine-tuning did harm.
# Of the way from the optimistic error's probit to the pessimistic one's, the true error's lies at about this share.
_USUAL_SHARE = 0.75
_SHARE_DEVIATION = 0.25


def spared_rows(labels: Array, seed: int, groups: Array | None = None) -> Array:
    """Return a mask (N,) of the examples to keep out of the fine-tuning, in whole `groups` (N,) if there are any.

    A class of under seven spares none.
    """
    wanted = np.minimum((_SPARED_SHARE * np.bincount(labels)).astype(int), _MOST_SPARED)
    return drawn_groups(labels, groups, wanted, seed)


@dataclass(frozen=True, eq=False)
class RefittedHead:
    """The head's scores are `features @ weights + bias`, less the offsets of its `adjustment`.

    Attributes
    ----------
    weights, bias : (d, c) and (c,).
    held_out : its corrected held-out scores, whose `rows` are positions among the examples.
    errors : the errors to expect.
    hopeless : the indices of the classes that the offsets passed over.
    settings : the hyperparameters that were chosen.
    """

    weights: Array
    bias: Array
    adjustment: Adjustment
    held_out: HeldOutScores
    errors: EstimatedErrors
    hopeless: Array
    settings: dict[str, Any]


@one_thread()
def refit_head(
    fine_tuned: Array,
    frozen: Array,
    labels: Array,
    spared: Array,
    options: FitOptions,
    progress: Progress = no_progress,
    groups: Array | None = None,
) -> RefittedHead:
    """Return the head for the features (N, d) after fine-tuning, given those before it and the mask `spared` (N,).

    The `options` must ask for a search, and not for a fixed rule. Each of the `groups` (N,) is held out together.
    """
    before = Tuner(frozen, labels, options, groups, progress=progress)
    after = Tuner(fine_tuned[before.rows], before.labels, options, before.groups, progress=progress)
    rows = before.rows[after.rows]  # each tuner drops copies

    after.tune()
    on_frozen = before.trial(after.chosen).assessment.held_out
    optimistic = after.best.assessment.held_out
    # The two heads favour the classes differently, so the frozen scores are moved to the same balancing offsets.
    pessimistic = on_frozen.scores[after.rows] - on_frozen.balancing_offsets + optimistic.balancing_offsets
    corrected = corrected_scores(optimistic, pessimistic, spared[rows], after.groups)
    assessment = replace(after.best.assessment, held_out=corrected)

    # Only the spared examples were truly held out, so the intervals are as wide as they allow.
    trials = np.minimum(assessment.errors.trials, effective_trials(np.bincount(labels, spared)))
    trained = after.best.adjustment
    held_out = assessment.for_record
    examples = HeldOutExamples.of(fine_tuned, rows, groups, before.first_copies)
    if not np.allclose(fine_tuned, frozen):
        examples = replace(examples, spared=spared)
    return RefittedHead(
        weights=after.expansion()[1],
        bias=after.best.fit.bias,
        adjustment=Adjustment(trained.margins, trained.temperatures, assessment.offsets),
        held_out=replace(held_out, rows=rows, examples=examples),
        errors=replace(assessment.errors, trials=trials),
        hopeless=assessment.hopeless,
        settings={**after.settings, "trees": 0.0},
    )


def corrected_scores(
    optimistic: HeldOutScores, pessimistic: Array, spared: Array, groups: Array | None = None
) -> HeldOutScores:
    """Return the `optimistic` scores moved towards the `pessimistic` ones (N, c), but for those of the `spared` (N,).

    They move until they gain as much over the pessimistic ones as the spared examples do, in the balanced error's
    probit. As far as those are few, or lie in few of the `groups` (N,), the usual share of the way counts too.
    """
    offsets = optimistic.balancing_offsets

    def mixed(share: float) -> HeldOutScores:
        return optimistic.with_scores(
            optimistic.scores + (share * ~spared)[:, None] * (pessimistic - optimistic.scores)
        )

    def level(scores: HeldOutScores) -> Array:
        return probit(np.array(estimate_errors(scores, offsets).balanced_error))

    levels = np.maximum.accumulate([level(mixed(share)) for share in _MIXES])
    frozen = level(optimistic.with_scores(pessimistic))
    way = max(frozen - levels[0], 0)
    target = levels[0] + _USUAL_SHARE * way
    witnesses = Spared(optimistic.labels[spared], None if groups is None else groups[spared], optimistic.counts)
    if witnesses.informative:
        # A few examples may be easy or hard by chance, so what counts is how much they gain over their frozen scores.
        before, after = (witnesses.errors(each[spared], offsets) for each in (pessimistic, optimistic.scores))
        seen = frozen + np.diff(probit(np.array([before.balanced_error, after.balanced_error])))[0]
        sampling_variance = (1 + target**2 / 2) / witnesses.independent.sum()
        prior_variance = (_SHARE_DEVIATION * way) ** 2
        target += (seen - target) * prior_variance / (prior_variance + sampling_variance)
    return mixed(float(np.interp(target, levels, _MIXES)))
