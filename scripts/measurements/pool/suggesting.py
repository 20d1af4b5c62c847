"""Suggested labels beside random ones and other rules. The default classifier is fitted on each rule's labels."""

from collections.abc import Callable
from functools import partial
from statistics import fmean

import numpy as np

import tailmargin as tm
from measurements.metrics import estimate_of
from measurements.pool.draws import Draw, summary
from measurements.pool.peers import RULES, chosen_by
from tailmargin.checks import Array
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.scores import HeldOutScores

_ROUNDS = 4
_RANDOM_DRAWS = 3
_RANDOM_ORDERS = 200

# From the positions of the labelled and of the free rows and a count, to so many positions among the free ones.
Rule = Callable[[Array, Array, int], Array]


def _batch_size(drawn: Draw) -> int:
    """Return how many rows each round labels, such that three times all rounds still leave a choice in the pool."""
    return min(max(round(1.6 * (drawn.labels.max() + 1)), 20), len(drawn.pool) // (4 * _ROUNDS))


def _suggested(drawn: Draw, labelled: Array, free: Array, count: int) -> Array:
    X, y = (drawn.rows(labelled), drawn.labels[labelled]) if len(labelled) else (None, None)
    return tm.suggest_labels(X, y, drawn.rows(free), count)


def _least_margin(drawn: Draw, labelled: Array, free: Array, count: int) -> Array:
    second, first = np.sort(drawn.fit(labelled).predict_proba(drawn.rows(free)), axis=1)[:, -2:].T
    return np.argsort(first - second)[:count]


def _after_a_round(drawn: Draw, labelled: Array, rule: Rule, count: int) -> Array:
    free = drawn.pool[~np.isin(drawn.pool, labelled)]
    return np.r_[labelled, free[rule(labelled, free, min(count, len(free)))]]


def _after_all_rounds(drawn: Draw, rule: Rule) -> Array:
    labelled = drawn.labelled
    for _ in range(_ROUNDS):
        labelled = _after_a_round(drawn, labelled, rule, _batch_size(drawn))
    return labelled


def _with_fresh_offsets(drawn: Draw, model: tm.TailMarginClassifier) -> Array:
    """Return the class errors with offsets that are chosen on the whole pool's true labels, which are not biased."""

    def scores(positions: Array) -> Array:
        return np.log(model.predict_proba(drawn.rows(positions)) + 1e-300)

    offsets = Assessment(HeldOutScores.of(scores(drawn.pool), drawn.labels[drawn.pool]), model.objective).offsets
    return drawn.class_errors((scores(drawn.tested) - offsets).argmax(axis=1))


def _with_estimate(drawn: Draw, model: tm.TailMarginClassifier) -> dict[str, float]:
    """Return the model's errors, its estimate of the balanced one, and whether that one's interval held."""
    errors = drawn.errors_of(model)
    estimate = estimate_of(model)
    low, high = estimate.band("balanced_error")
    return summary(errors) | {"estimated": estimate.balanced_error, "held": float(low <= errors.mean() <= high)}


def errors_by_rule(drawn: Draw, seed: int, with_peers: bool) -> dict[str, dict[str, float]]:
    """Return the errors after four rounds of each rule. Those of the suggested labels include their estimate."""
    rng = np.random.default_rng(seed)
    figures = {}
    for name, multiple in (("random", 1), ("random, three times", 3)):
        count = multiple * _ROUNDS * _batch_size(drawn)
        models = [drawn.fit(np.r_[drawn.labelled, rng.permutation(drawn.pool)[:count]]) for _ in range(_RANDOM_DRAWS)]
        errors = np.array([drawn.errors_of(model) for model in models])
        figures[name] = {"balanced": errors.mean(), "worst": errors.max(axis=1).mean()}

    labelled = _after_all_rounds(drawn, partial(_suggested, drawn))
    model = drawn.fit(labelled)
    figures["suggested"] = _with_estimate(drawn, model)
    figures["suggested, fresh offsets"] = summary(_with_fresh_offsets(drawn, model))
    figures["suggested, with the pool"] = _with_estimate(drawn, drawn.fit(labelled, drawn.pool, suggested=True))

    rules: dict[str, Rule] = {"least margin": partial(_least_margin, drawn)}
    if with_peers:
        rules |= {f"scikit-activeml/{name}": partial(chosen_by, name, drawn, seed=seed) for name in RULES}
    for name, rule in rules.items():
        figures[name] = summary(drawn.errors_of(drawn.fit(_after_all_rounds(drawn, rule))))
    return figures


def labels_to_find_every_class(drawn: Draw, seed: int) -> dict[str, dict[str, float]]:
    """Return how many labels it takes from none: at random, in one batch, and in batches of one for each class."""
    classes = drawn.labels.max() + 1

    def needed(order: Array) -> int:
        return int(np.unique(drawn.labels[order], return_index=True)[1].max()) + 1

    rng = np.random.default_rng(seed)
    rule = partial(_suggested, drawn)
    none = np.empty(0, dtype=int)
    labelled = none
    while len(np.unique(drawn.labels[labelled])) < classes:
        labelled = _after_a_round(drawn, labelled, rule, max(classes, 10))
    counts = {
        "random": fmean([needed(rng.permutation(drawn.pool)) for _ in range(_RANDOM_ORDERS)]),
        "in one batch": needed(_after_a_round(drawn, none, rule, len(drawn.pool))),
        "in batches": needed(labelled),
    }
    return {name: {"labels": float(count)} for name, count in counts.items()}
