"""The numerical parts of learning from a pool and of choosing rows, each against something independent."""

import numpy as np
import pytest
from helpers import clusters
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn import linear_model
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import silhouette_score
from sklearn.metrics.pairwise import rbf_kernel

from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.held_out.paired import standardised_gain
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.nystrom import Nystrom
from tailmargin.margin.task import no_progress
from tailmargin.unlabelled import cross_validation, graph, herding
from tailmargin.unlabelled.sample import even_sample, new_rows
from tailmargin.unlabelled.self_training import Ridge
from tailmargin.unlabelled.teacher import Teacher

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(2, 25))
def test_lazy_choices_gain_as_much_as_trying_every_row(seed, size):
    rng = np.random.default_rng(seed)
    kernel = rbf_kernel(rng.normal(size=(size, 3)))
    coverage = 0.5 * rng.random(size)
    weights = rng.random(size)
    chosen = herding.greedy_cover(kernel, coverage, weights, size)
    assert sorted(chosen) == list(range(size))
    for step, row in enumerate(chosen):
        covered = {other: weights @ np.maximum(coverage, kernel[other]) for other in chosen[step:]}
        assert covered[row] == pytest.approx(max(covered.values()))
        coverage = np.maximum(coverage, kernel[row])


def test_a_large_pool_is_chosen_from_in_rounds_and_by_weight(monkeypatch):
    monkeypatch.setattr(herding, "_CANDIDATES", 60)
    monkeypatch.setattr(herding, "_MOST_AT_ONCE", 25)
    pool, labels = clusters([900, 100], seed=0, width=5)
    chosen = herding.herd(pool[:0], pool, np.where(labels, 1.0, 1e-3), 60, 0, no_progress)
    assert len(set(chosen)) == 60 and labels[chosen].mean() > 0.9


def test_a_row_is_worth_more_if_it_is_uncertain_or_its_class_has_few_labels():
    probabilities = np.array([[0.9, 0.1, 0.0], [0.5, 0.4, 0.1], [0.0, 0.1, 0.9]])
    weights = herding.labelling_weights(probabilities, np.array([10, 10, 2]))
    assert weights == pytest.approx([0.2 * 0.1, 0.9 * 0.14, 0.2 * 0.46])


@given(seeds)
def test_the_students_regression_leaves_each_row_out_as_a_refit_does(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(12, 4)).astype(np.float32)
    targets = rng.normal(size=(12, 2)).astype(np.float32)
    variance = features.var(axis=0).sum()
    design = np.column_stack([features, np.full(12, variance**0.5)])
    reference = linear_model.Ridge(0.3 * variance, fit_intercept=False)

    ridge = Ridge(features)
    solution, _, left_out = ridge.fit(targets)
    coef, bias = ridge.coef_and_bias(solution)
    assert features @ coef + bias == pytest.approx(reference.fit(design, targets).predict(design), abs=1e-4)
    assert left_out[0] == pytest.approx(reference.fit(design[1:], targets[1:]).predict(design[:1])[0], abs=1e-4)


def test_the_teacher_is_kernel_ridge_regression_with_balanced_weights():
    X, y = clusters([12, 6, 3], seed=0)
    known = np.arange(21) != 4
    counts = np.bincount(y[known])
    reference = KernelRidge(alpha=0.3, kernel="rbf", gamma=0.5 / (0.55**2 * np.median(pdist(X) ** 2)))
    reference.fit(X[known], np.eye(3)[y[known]] - 1 / 3, sample_weight=counts.mean() / counts[y[known]])
    assert Teacher.without_a_pool(X, y).scores(known) == pytest.approx(reference.predict(X))


@pytest.mark.parametrize("width", [2.0, None])
def test_nystrom_on_every_row_is_the_kernel(width):
    X, _ = clusters([20], seed=0, width=5)
    features = Nystrom.on(X, width).features(X)
    assert features @ features.T == pytest.approx(X @ X.T if width is None else rbf_kernel(X, gamma=1 / 8), abs=1e-4)


def test_diffusion_nearly_solves_its_equation_and_makes_clusters_stand_out():
    X, y = clusters([60, 40, 20], seed=0, spread=0.4)
    links = graph.neighbour_graph(X).toarray()
    exact = np.linalg.solve(np.eye(120) - 0.8 * links / links.sum(axis=1, keepdims=True), 0.2 * X)
    assert np.abs(graph.diffused(X, graph.neighbour_graph(X)) - exact).max() < 0.02
    assert (
        silhouette_score(X, y)
        < 0.1
        < 0.4
        < silhouette_score(graph.cluster_coordinates(graph.plain_coordinates(X, 0)), y)
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_new_rows_are_those_not_seen_before(form):
    X, _ = clusters([6], seed=0)
    assert new_rows(form(X[:2]), form(X[[2, 0, 3, 2, 1, 5]])).tolist() == [0, 2, 5]


def test_a_sample_keeps_small_strata_whole():
    strata = np.repeat([0, 1, 3], [500, 100, 4])
    assert np.bincount(strata[even_sample(strata, 64, seed=0)]).tolist() == [30, 30, 0, 4]


@pytest.mark.parametrize("most_taught", [3000, 40])
def test_a_rows_own_label_never_reaches_its_held_out_scores(monkeypatch, most_taught):
    """With labels that are pure noise, any leak through the guesses would show as skill."""
    monkeypatch.setattr(cross_validation, "_MOST_TAUGHT", most_taught)
    X, _ = clusters([400], seed=0)
    labels = np.arange(120) % 2
    examples = HeldOutExamples.of(X[:120], np.arange(120), None, np.arange(120))
    held_out = HeldOutScores(np.zeros((120, 2)), labels, np.arange(120), np.bincount(labels), examples=examples)
    learnt = cross_validation.cross_validate(held_out, None, X[120:], 6.0, 0, no_progress)
    assert np.ptp(learnt.scores, axis=1).all()
    assert (
        np.mean(learnt.scores.argmax(axis=1) == labels)
        < 0.6
        < np.mean(learnt.student.scores(X[:120]).argmax(1) == labels)
    )


def test_the_gain_between_equally_good_models_is_standard_normal():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(4), [40, 20, 6, 3])

    def gain(signal):
        old, new = (
            HeldOutScores.of(size * np.eye(4)[labels] + rng.normal(size=(69, 4)), labels) for size in (1.5, signal)
        )
        return standardised_gain(old, np.zeros(4), new, np.zeros(4))

    by_chance = [gain(1.5) for _ in range(400)]
    assert abs(np.mean(by_chance)) < 0.15 and 0.85 < np.std(by_chance) < 1.15
    assert np.mean([gain(4.0) for _ in range(20)]) > 2
