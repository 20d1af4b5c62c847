"""Bounds and costs, against the binomial law, simulated test sets and a plain search."""

import itertools
import pickle
import re

import numpy as np
import pytest
from helpers import class_errors, clouds
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, norm
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.tree import DecisionTreeClassifier

import tailmargin as tm
from tailmargin import InputError
from tailmargin.decisions.bounds import BoundedClass, allowed_misses, best_bound, offsets_within_bounds

X, y = clouds([600, 60], 0, 1.8, columns=8)
X_TEST, Y_TEST = clouds([20_000, 20_000], 1, 1.8, columns=8)
ESTIMATORS = [tm.TailMarginClassifier(), tm.TunedOffsetClassifier(LinearDiscriminantAnalysis())]


@pytest.fixture(scope="module", params=ESTIMATORS, ids=["own", "wrapped"])
def model(request):
    return clone(request.param).fit(X, y)


@given(st.integers(1, 3000), st.floats(0.002, 0.6), st.floats(0.001, 0.4))
def test_the_misses_are_the_most_that_the_binomial_law_allows(size, bound, risk):
    misses = allowed_misses(size, bound, risk)
    assert binom.cdf(misses, size, bound) <= risk < binom.cdf(misses + 1, size, bound)
    best = best_bound(size, max(misses, 0), risk)
    assert allowed_misses(size, min(best, 1), risk) >= max(misses, 0) > allowed_misses(size, 0.9 * best, risk)


@given(st.integers(0, 10**6), st.lists(st.integers(0, 12), min_size=2, max_size=3))
def test_the_offsets_meet_every_bound_and_none_could_be_higher(seed, misses):
    rng = np.random.default_rng(seed)
    bounded = [
        BoundedClass(k, (rng.normal(size=(30, 4)) + 3 * np.eye(4)[k]).round(1), np.full(30, 1 / 30), 30, allowed, 0.05)
        for k, allowed in enumerate(misses)
    ]
    offsets = offsets_within_bounds(bounded, np.zeros(4), may_rise=True)
    if offsets is None:  # then no point of a grid will do either
        grid = (
            np.r_[point, np.zeros(4 - len(misses))] for point in itertools.product(range(-3, 4), repeat=len(misses))
        )
        assert not any(all(each.missed(at, 0.05) < each.misses + 0.5 for each in bounded) for at in grid)
        return
    assert offsets[3] == 0
    for each in bounded:
        assert ((each.scores - offsets).argmax(axis=1) != each.index).sum() <= each.misses
        assert each.missed(offsets + 1e-6 * np.eye(4)[each.index], 0.05) > each.misses


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("columns", [2, 6])  # with two, the record's scores are mixed to hide the rows
def test_a_bound_holds_as_often_as_it_says(columns):
    errors = []
    for seed in range(60):
        rows, labels = clouds([120, 40], seed, 1.5, columns)
        fitted = tm.TunedOffsetClassifier(LinearDiscriminantAnalysis(), max_errors={1: 0.1}, cv=3)
        fitted.fit(rows, labels, groups=range(len(labels)))
        errors.append(class_errors(fitted, *clouds([2000, 4000], 1000, 1.5, columns)))
    false_alarms, misses = np.transpose(errors)
    assert (misses <= 0.1).mean() >= 0.88
    assert false_alarms.mean() < norm.sf(1.5 * np.sqrt(2) - norm.isf(0.02))  # what an error of 0.02 would cost at best


def test_a_bound_on_either_class_holds_and_leaves_the_probabilities(model):
    for label, bound in [(1, 0.05), (1, 0.4), (0, 0.01)]:
        bounded = model.with_max_errors({label: bound})
        errors = class_errors(bounded, X_TEST, Y_TEST)
        assert errors[label] <= bound and bounded.estimated_errors_.class_error[label] < bound
        assert bounded.estimated_errors_.class_error == pytest.approx(errors, abs=0.13)
        assert np.array_equal(bounded.predict_proba(X), model.predict_proba(X))
        assert np.array_equal(bounded.decision_function(X) > 0, bounded.predict(X))
    assert class_errors(model.with_max_errors({1: 0.4}), X_TEST, Y_TEST)[0] < class_errors(model, X_TEST, Y_TEST)[0] / 3
    assert np.array_equal(bounded.with_max_errors(None).predict(X), model.predict(X)) and model.max_errors is None


def test_setting_a_requirement_later_is_the_same_as_fitting_with_it(model):
    later = model.with_costs({1: 3}).with_max_errors({1: 0.1}, 0.95).with_priors([0.8, 0.2])
    assert (later.costs, later.max_errors, later.confidence) == ({1: 3}, {1: 0.1}, 0.95)
    for other in (clone(later).fit(X, y), pickle.loads(pickle.dumps(later))):
        assert other.decision_function(X) == pytest.approx(later.decision_function(X))


def test_a_requirement_is_stored_and_can_be_changed_on_the_loaded_model(tmp_path):
    fitted = tm.TailMarginClassifier(max_errors={1: 0.1}, costs={0: 2}).fit(X, y)
    fitted.save(tmp_path / "model")
    loaded = tm.load(tmp_path / "model")
    assert np.array_equal(loaded.decision_function(X), fitted.decision_function(X))
    assert np.array_equal(loaded.estimated_errors_.interval, fitted.estimated_errors_.interval)
    assert np.array_equal(loaded.with_max_errors(None).predict(X), fitted.with_max_errors({}).predict(X))


def test_a_bound_is_met_afresh_when_the_examples_are_taken_out(tmp_path):
    with pytest.warns(UserWarning, match="holds training rows"):
        tm.TailMarginClassifier(keep_examples=True, max_errors={1: 0.1}).fit(X, y).save(tmp_path / "exact")
    tm.load(tmp_path / "exact").save(tmp_path / "shared")
    shared = tm.load(tmp_path / "shared")
    assert np.array_equal(shared.decision_function(X), shared.with_max_errors({1: 0.1}).decision_function(X))


def test_ties_go_to_the_bounded_class():
    tree = tm.TunedOffsetClassifier(DecisionTreeClassifier(random_state=0), max_errors={1: 0.1}).fit(X, y)
    assert class_errors(tree, X_TEST, Y_TEST)[1] <= 0.1


def test_the_best_bound_and_the_examples_that_a_refusal_names_are_right(model):
    with pytest.raises(InputError, match=r"60 independent .* takes 230\. .* 0\.038 or more, or add 170 more"):
        model.with_max_errors({1: 0.01})
    model.with_max_errors({1: 0.038})
    with pytest.raises(InputError, match="takes 61"):
        model.with_max_errors({1: 0.0375})
    with pytest.raises(InputError, match="takes 74"):  # two bounds share the risk
        model.with_max_errors({1: 0.04, 0: 0.9})


def test_copies_and_groups_count_once():
    for rows, labels, groups in [
        (np.r_[X[:615], X[600:615]], np.r_[y[:615], y[600:615]], None),
        (X, y, np.arange(len(y)) // 4),
    ]:
        with pytest.raises(InputError, match=r"has 1\d independent examples"):
            tm.TailMarginClassifier(max_errors={1: 0.1}).fit(rows, labels, groups=groups)


def test_bounds_that_conflict_are_refused_with_one_that_does_not(model):
    with pytest.raises(InputError, match="Allow 0 an error of") as refusal:
        model.with_max_errors({0: 0.01, 1: 0.1})
    best = float(re.search(r"error of ([\d.]+\d)", str(refusal.value))[1])
    assert (model.with_max_errors({0: best, 1: 0.1}).estimated_errors_.class_error < [best, 0.1]).all()
    with pytest.raises(InputError, match="apart"):
        model.with_max_errors({0: 0.9 * best, 1: 0.1})


@pytest.mark.parametrize("cost", [2, 50])
def test_costs_come_near_the_best_threshold_at_the_training_shares(model, cost):
    weights = np.array([600, 60 * cost]) / 660
    false_alarms, recall, _ = roc_curve(Y_TEST, model.decision_function(X_TEST))
    least = (weights @ [false_alarms, 1 - recall]).min()
    costed = model.with_costs({1: cost})
    assert weights @ class_errors(costed, X_TEST, Y_TEST) < 1.25 * least
    assert np.array_equal(costed.predict_proba(X), model.predict_proba(X))
    probabilities = model.with_priors("training").predict_proba(X)
    assert np.array_equal(costed.predict(X), (probabilities * [1, cost]).argmax(axis=1))


def test_of_three_classes_only_the_bounded_one_gains_or_loses_rows():
    rows, labels = clouds([200, 100, 50], 0, 2.0, columns=8)
    plain = tm.TailMarginClassifier().fit(rows, np.array(["a", "b", "c"])[labels])
    test, truth = clouds([3000] * 3, 1, 2.0, columns=8)
    before, after = plain.predict(test), plain.with_max_errors({"c": 0.05}).predict(test)
    assert set(after[after != before]) == {"c"} and (after[truth == 2] != "c").mean() <= 0.05


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"max_errors": 0.1}, "must be a dict"),
        ({"max_errors": {2: 0.1}}, "names '2', and the classes are 0, 1"),
        ({"max_errors": {1: 10}}, "share between 0 and 1"),
        ({"max_errors": {1: 0.1, "1": 0.2}}, "twice"),
        ({"max_errors": {1: 0.1}, "confidence": 90}, "confidence must be a share"),
        ({"costs": {1: 0}}, "must be above 0"),
        ({"costs": {1: float("nan")}}, "finite"),
    ],
)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_wrong_requirement_is_named(estimator, asked, message):
    with pytest.raises(InputError, match=message):
        clone(estimator).set_params(**asked).fit(X, y)


@pytest.mark.parametrize("priors", [None, [0.99, 0.01]])
def test_operating_points_say_what_a_threshold_does_on_new_rows(priors):
    share = 40 / 340 if priors is None else priors[1]
    covered = []
    for seed in range(15):
        model = tm.TunedOffsetClassifier(LinearDiscriminantAnalysis(), priors=priors)
        points = model.fit(*clouds([300, 40], seed + 2, 1.8, columns=8)).operating_points(1)
        assert points.iloc[0][["recall", "false_alarms", "precision"]].tolist() == pytest.approx([1, 1, share])
        points = points[:-3:10]
        flags = model.predict_proba(X_TEST)[:, 1, None] >= points["threshold"].to_numpy()
        recall, false_alarms = flags[Y_TEST == 1].mean(axis=0), flags[Y_TEST == 0].mean(axis=0)
        flagged = share * recall + (1 - share) * false_alarms
        measured = {"recall": recall, "false_alarms": false_alarms, "flagged": flagged}
        for name, values in {**measured, "precision": share * recall / flagged}.items():
            low, high = points[f"{name}_low"] - 1e-9, points[f"{name}_high"] + 1e-9
            assert points[name].between(low, high).all() and (high - low).mean() < 0.25
            covered.append(((low <= values) & (values <= high)).mean())
    assert np.reshape(covered, (-1, 4)).mean(axis=0).min() > 0.8


def test_a_model_gives_the_curve_of_its_held_out_scores(model):
    record, points = model.held_out_, model.operating_points(1)
    area = -np.trapezoid([*points["recall"], 0], [*points["false_alarms"], 0])
    assert area == pytest.approx(roc_auc_score(record.labels, np.diff(record.scores)[:, 0]), abs=1e-4)
