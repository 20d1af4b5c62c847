"""`dataset.unlabelled=rest`: a trained kernel model with a student of the examples that the profile left out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tailmargin.auto.pool import Pool, blend_with_pool
from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.learner import Estimate, Method, Trained
from tailmargin.experiment.prediction import Prediction
from tailmargin.held_out.assessment import Assessment
from tailmargin.terminal import working
from tailmargin.unlabelled.verdict import PoolVerdict


@dataclass(frozen=True, eq=False)
class WithPool:
    """What takes the place of a run's model, its method and its estimate, and the `prediction` for that model."""

    trained: Trained
    method: Method
    estimate: Estimate
    prediction: Prediction


def learn_from_rest(
    data: Data, trained: Trained, method: Method, estimate: Estimate | None, objective: str, seed: int
) -> tuple[PoolVerdict, WithPool | None]:
    """Return the verdict on the data's unlabelled examples, and what they change if they are used.

    A rule's offsets stay as they are. Those that tuning chose are chosen again for its `objective`.
    """
    if estimate is None or estimate.held_out is None or estimate.held_out.examples is None:
        raise InputError(
            "dataset.unlabelled=rest is judged by held-out scores, and this run has none. "
            "Use theory=auto, with solver=exact or solver.curve=true."
        )
    held_out = estimate.held_out
    offsets = method.adjustment.offsets
    assessment = Assessment(held_out, objective, fixed_offsets=offsets if held_out.even_offsets is None else None)
    model = trained.model
    with working("Learning from the unlabelled examples") as progress:
        pool = Pool.read(data.unlabelled, model.reader, model.scorer.feature_count)
        scorer, assessment, verdict, _ = blend_with_pool(
            replace(model.scorer, offsets=offsets), assessment, pool, seed, progress
        )
    if not verdict.used:
        return verdict, None

    assert data.test is not None
    scorer = replace(scorer, offsets=np.zeros(len(offsets)))
    with working("Scoring"):
        train_scores, test_scores = (scorer(model.reader.features(each.inputs)) for each in (data.train, data.test))
    trained = replace(
        trained,
        model=replace(model, scorer=scorer),
        train_scores=train_scores,
        test_errors=partial(data.errors, data.test, test_scores),
    )

    def errors_at(offsets: Array) -> Errors:
        return replace(replace(assessment, fixed_offsets=offsets).errors, counts=data.counts)

    estimate = Estimate(replace(assessment.errors, counts=data.counts), assessment.for_record, estimate.origin)
    adjustment = replace(method.adjustment, offsets=assessment.offsets)
    method = replace(method, adjustment=adjustment, estimate=None if method.estimate is None else estimate)
    return verdict, WithPool(trained, method, estimate, Prediction(errors_at, {"source": "folds"}))
