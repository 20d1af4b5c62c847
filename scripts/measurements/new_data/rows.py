"""Priors, sets and novelty, which are answers for single rows, measured on one problem."""

import numpy as np
from sklearn.metrics import roc_auc_score

import tailmargin as tm
from measurements.metrics import calibration_error, class_rates, rarest_third, shares_in, weights_for
from measurements.new_data.peers import SplitConformal, tuned_logistic
from measurements.problems.draws import Problem
from measurements.problems.sources import Rows
from tailmargin.checks import Array

_COVERAGE = 0.9
_NOVEL_ABOVE = 0.95


def _fit_with_priors(X: Rows, y: Array) -> tm.TailMarginClassifier:
    return tm.TailMarginClassifier(priors="training").fit(X, y)


def priors(model: tm.Model, problem: Problem) -> dict[str, float]:
    """Return the accuracy and the calibration error at the training frequencies, beside logistic regression's."""
    y = problem.y_test
    shares = shares_in(problem.y)
    weights = weights_for(y, shares)
    with_priors = model.with_priors("training")
    assert with_priors.estimated_errors_ is not None
    ours = with_priors.predict_proba(problem.X_test)
    peer = tuned_logistic(problem.X, problem.y).predict_proba(problem.X_test)
    return {
        "no priors": weights @ (model.predict(problem.X_test) == y),
        "accuracy": weights @ (ours.argmax(axis=1) == y),
        "expected": 1 - shares @ with_priors.estimated_errors_.class_error,
        "logistic": weights @ (peer.argmax(axis=1) == y),
        "calibration error": calibration_error(ours, ours.argmax(axis=1) == y, weights),
        "logistic's": calibration_error(peer, peer.argmax(axis=1) == y, weights),
        "by chance": _calibration_error_by_chance(ours, weights),
    }


def _calibration_error_by_chance(probabilities: Array, weights: Array) -> float:
    """Return the mean error that a test set of this size would show if the `probabilities` were exactly right."""
    draws = np.random.default_rng(0).random((20, len(weights))) < probabilities.max(axis=1)
    return float(np.mean([calibration_error(probabilities, is_right, weights) for is_right in draws]))


def sets(model: tm.Model, problem: Problem, seed: int) -> dict[str, float]:
    """Return the mean class coverage, that of the rarest third, and the mean size, for our sets and for split ones."""
    X = problem.X_test
    logistic = SplitConformal(tuned_logistic, problem.X, problem.y, seed)
    ours = SplitConformal(_fit_with_priors, problem.X, problem.y, seed)
    by_method = {
        "ours": model.predict_set(X, _COVERAGE),
        "split": logistic.sets(X, _COVERAGE, adjusted=False, weighted=False),
        "split, adjusted": logistic.sets(X, _COVERAGE, adjusted=True, weighted=False),
        "split, adjusted and weighted": logistic.sets(X, _COVERAGE, adjusted=True, weighted=True),
        "the same on our model": ours.sets(X, _COVERAGE, adjusted=True, weighted=True),
    }
    y = problem.y_test
    figures = {}
    for method, members in by_method.items():
        coverages = class_rates(y, members[np.arange(len(y)), y])
        figures[f"{method}: coverage"] = coverages.mean()
        figures[f"{method}: rarest third"] = coverages[rarest_third(problem.y)].mean()
        figures[f"{method}: size"] = weights_for(y) @ members.sum(axis=1)
    return figures


def ordinary_rows_lost(model: tm.Model | tm.TailMarginClassifier, problem: Problem) -> dict[str, float]:
    lost = class_rates(problem.y_test, model.novelty(problem.X_test) > _NOVEL_ABOVE)
    return {
        "lost, equal shares": lost.mean(),
        "lost, training shares": lost @ shares_in(problem.y),
        "lost, rarest third": lost[rarest_third(problem.y)].mean(),
    }


def unseen_classes_found(model: tm.Model, problem: Problem) -> dict[str, float]:
    """Return how well the test rows labelled -1 are told from the others, by novelty and by logistic regression."""
    novelty = model.novelty(problem.X_test)
    confidence = tuned_logistic(problem.X, problem.y).predict_proba(problem.X_test).max(axis=1)
    return {
        "area": novelty_area(novelty, problem),
        "logistic's": novelty_area(-confidence, problem),
        "caught": float(np.mean(novelty[problem.y_test < 0] > _NOVEL_ABOVE)),
    }


def novelty_area(novelty: Array, problem: Problem) -> float:
    """Return the area under the ROC curve for telling the test rows labelled -1, with the other classes even."""
    is_novel = problem.y_test < 0
    weights = np.ones(len(is_novel))
    weights[~is_novel] = weights_for(problem.y_test[~is_novel])
    return roc_auc_score(is_novel, novelty, sample_weight=weights)
