"""The best prediction of where training on a known mixture ends."""

from tailmargin.exceptions import NotSeparableError
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.learner import Method
from tailmargin.experiment.prediction import NoPrediction, Prediction
from tailmargin.theory.cavity.responses import NoSolution
from tailmargin.theory.cavity.solver import MOST_CLASSES, scores_under_decay
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.optimal import best_ridge
from tailmargin.theory.predict import Predicted, best_prediction, by_simulation


def predict_on_mixture(learner: KernelLearner, method: Method) -> Prediction | None:
    """Return the prediction for the margin solution or for the end under weight decay, or None if there is neither."""
    assert learner.data.sample is not None
    mixture = learner.data.sample.mixture
    if method.has_limit:
        predicted = _of_margin_solution(mixture, learner, method)
    elif method.weight_decay and not learner.rbf:
        predicted = _under_decay(mixture, learner, method)
    else:
        return None
    return Prediction(predicted.at, {"source": predicted.source, **predicted.details})


def _of_margin_solution(mixture: Mixture, learner: KernelLearner, method: Method) -> Predicted:
    training = method.adjustment, learner.rho, learner.ridge
    try:
        if learner.rbf:
            return by_simulation(mixture, *training, learner.problem.space.width, "the theory is of linear models")
        return best_prediction(mixture, *training)
    except NotSeparableError:
        cause = f"{mixture.counts.sum():,} such examples cannot be separated in {mixture.dim:,} dimensions"
        fix = "Set backbone.ridge above 0"
        if not learner.rbf and len(mixture.counts) <= MOST_CLASSES:
            fix += f"; with loss.tuning=optimal, the best is {best_ridge(mixture, 'worst_class_error'):g}"
        raise NoPrediction(f"{cause}. {fix}") from None


def _under_decay(mixture: Mixture, learner: KernelLearner, method: Method) -> Predicted:
    from tailmargin.training.descent.derivatives import final_derivatives  # which brings torch

    try:
        loss = final_derivatives(method.loss())
        scores = scores_under_decay(mixture, loss, method.weight_decay, learner.rho, learner.ridge)
    except NoSolution as reason:
        raise NoPrediction(str(reason)) from None
    return Predicted.of_full_theory(mixture, scores)
