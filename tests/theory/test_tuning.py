import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import tailmargin as tm
from tailmargin.theory.advice import examples_needed
from tailmargin.theory.rules import counts_rule

COUNTS = [5, 50, 100, 200]


@pytest.mark.parametrize(
    ("signals", "target", "papers_best"), [([0.5, 0.3, 0.2, 0.1], 0.275, "ma"), (0.5, 0.038, "la")]
)
def test_optimal_beats_the_paper_in_prediction_and_simulation(signals, target, papers_best):
    mixture = tm.Mixture(COUNTS, signals)
    ours, papers = tm.tune(mixture, "ma_la", rule="optimal"), tm.tune(mixture, papers_best)
    assert tm.predict_errors(mixture, ours).worst_class_error <= target
    measured = [
        np.mean([tm.simulate_errors(mixture, each, seed=seed).class_error for seed in range(500, 530)], axis=0).max()
        for each in (ours, papers)
    ]
    assert measured[0] < 0.93 * measured[1]


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["ma", "cdt", "la", "ma_la"]),
    st.sampled_from(["worst_class_error", "balanced_error", "macro_f1"]),
)
def test_optimal_is_never_worse_than_the_papers_rule(seed, method, objective):
    rng = np.random.default_rng(seed)
    c, rho = rng.integers(2, 6), rng.choice([0.1, 100, np.inf])
    mixture = tm.Mixture(rng.integers(1, 200, c), rng.uniform(0, 0.6, c), round(10 ** rng.uniform(3, 9)))
    optimal, theory = (
        tm.predict_errors(mixture, tm.tune(mixture, method, rho, rule, objective=objective), rho)
        for rule in ("optimal", "theory")
    )
    assert optimal.cost(objective) <= theory.cost(objective)


@pytest.mark.parametrize("objective", ["worst_class_error", "balanced_error", "macro_f1"])
def test_a_direct_search_cannot_improve_on_optimal(objective):
    mixture = tm.Mixture([5, 40, 150], [0.5, 0.2, 0.1])
    best = tm.tune(mixture, "ma_la", rule="optimal", objective=objective)

    def cost(x):
        return tm.predict_errors(
            mixture, tm.Adjustment(best.margins * np.exp(x[:3]), offsets=best.offsets + 0.01 * x[3:])
        ).cost(objective)

    simplex = np.vstack([np.zeros(6), 0.3 * np.eye(6)])
    assert (
        minimize(cost, np.zeros(6), method="Nelder-Mead", options={"initial_simplex": simplex}).fun
        > cost(np.zeros(6)) - 5e-4
    )


def test_optimal_for_many_classes():
    mixture = tm.Mixture(np.geomspace(200, 5, 40).round(), 0.7)
    optimal, theory = (
        tm.predict_errors(mixture, tm.tune(mixture, "la", rule=rule)).worst_class_error
        for rule in ("optimal", "theory")
    )
    assert optimal < 0.8 * theory


def test_the_rules_for_real_data_are_the_limits_of_the_mixtures():
    mixture = tm.Mixture(COUNTS, 0.5, 1e18)
    assert counts_rule(mixture.counts, "la").offsets == pytest.approx(tm.tune(mixture, "la", 1e-9).offsets, rel=1e-5)
    assert np.ptp(np.log(tm.tune(mixture, "ma", 1).margins / counts_rule(mixture.counts, "ma").margins)) < 1e-5
    finite = tm.Mixture(COUNTS, 0.5)
    assert np.ptp(tm.tune(finite, "ma_la", 3, gamma=0).offsets - tm.tune(finite, "la", 3).offsets) < 1e-12


@pytest.mark.parametrize(("theory", "dim", "ridge"), [("paper", 1e5, 0), ("full", 1e5, 0.1), ("full", 3000, 10)])
@pytest.mark.filterwarnings("error:Optimal tuning goes by")
def test_examples_needed_reach_the_target_with_little_to_spare(theory, dim, ridge):
    mixture = tm.Mixture(COUNTS, [0.5, 0.3, 0.2, 0.1], dim)
    target = 0.1 if dim == 1e5 else 0.2
    counts = examples_needed(mixture, target, ridge, theory).counts

    def worst(counts):
        grown = mixture.with_counts(counts)
        best = tm.tune(grown, "ma_la", rule="optimal", ridge=ridge, theory=theory)
        return tm.predict_errors(grown, best, ridge=ridge, theory=theory).worst_class_error

    assert (counts >= COUNTS).all() and worst(counts) <= target < worst(np.round(counts - 0.05 * (counts - COUNTS)))
    assert examples_needed(tm.Mixture([5, 5], 0.001), 0.1, ridge, theory).counts is None
