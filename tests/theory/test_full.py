"""The full theory, against simulation, the paper's limit and a published closed form."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import tailmargin as tm
from tailmargin.theory.cavity import solver
from tailmargin.theory.cavity.responses import MarginResponse
from tailmargin.theory.gaussian.confusion import confusion
from tailmargin.theory.optimal import best_ridge
from tailmargin.theory.simulate import Sample
from tailmargin.theory.spectrum import bands, eigenvalues
from tailmargin.theory.training_sets import TrainingSet
from tailmargin.training.descent.derivatives import final_derivatives
from tailmargin.training.losses import AdjustedLoss, BalancedSoftmaxLoss, WeightedLoss

COUNTS = [12, 30, 60]
CORRELATED = np.array([[1, 0.6, 0, 0.2], [0.6, 1, -0.3, 0], [0, -0.3, 1, 0.5], [0.2, 0, 0.5, 1]])


def simulated(mixture, adjustment, rho=np.inf, ridge=0.0, seeds=150):
    errors = []
    for seed in range(seeds):
        drawn = TrainingSet(Sample.draw(mixture, seed), seed, None)
        fit = tm.solve_margin(drawn.kernel_matrix(), drawn.sample.labels, adjustment, rho, ridge, tol=1e-4)
        errors.append(drawn.errors_of(fit.coef, fit.bias)(adjustment.offsets).class_error)
    return np.mean(errors, axis=0)


@pytest.mark.parametrize(
    ("mixture", "method", "rho", "ridge"),
    [
        (tm.Mixture(COUNTS, 0.6, 100), "ma", 1, 0),
        (tm.Mixture(COUNTS, 1.0, 12), "la", np.inf, 0.1),
        (tm.Mixture(COUNTS, 0.5, 300, spectrum=1), "ma_la", np.inf, 0),
        (tm.Mixture(COUNTS, 0.7, 1000, noise=[1.5, 1, 0.7]), "ce", 1, 0),
        (tm.Mixture(COUNTS, 0.7, spectrum=np.repeat([9, 1], [20, 180]), noise=2), "ma", np.inf, 1),
        (tm.Mixture([10, 20, 40, 60], dim=120, gram=0.1 * CORRELATED), "cdt", np.inf, 0),
        (tm.Mixture([10, 20, 40, 60], dim=40, gram=0.15 * CORRELATED), "ma", 1, 0.1),
    ],
    ids=["d = N", "d far below N", "power law", "unequal noise", "listed spectrum", "temperatures", "correlated"],
)
def test_it_holds_where_the_papers_does_not(mixture, method, rho, ridge):
    adjustment = tm.tune(mixture, method, rho)
    measured = simulated(mixture, adjustment, rho, ridge)
    full, paper = (tm.predict_errors(mixture, adjustment, rho, ridge, theory) for theory in ("full", "paper"))
    assert np.abs(full.class_error - measured).max() <= 0.02 < np.abs(paper.class_error - measured).max()


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_in_high_dimension_it_is_the_papers(seed):
    rng = np.random.default_rng(seed)
    c = rng.integers(2, 8)
    mixture = tm.Mixture(rng.integers(5, 200, c), rng.uniform(0.1, 1, c), 1e12)
    rho = rng.choice([1, 1e6, np.inf])
    adjustment = tm.tune(mixture, rng.choice(["ce", "ma", "cdt", "la", "ma_la"]), rho, gamma=rng.choice([0.5, 1]))
    full, paper = (tm.predict_errors(mixture, adjustment, rho, theory=theory) for theory in ("full", "paper"))
    assert full.confusion == pytest.approx(paper.confusion, abs=2e-3)


def kini_errors(counts, signal, dim, ratio):
    """The class errors of the cost-sensitive SVM, after Kini et al. (2021), for means ±signal·e.

    The first class needs `ratio` times the margin. The weights have length q and cosine r with e, and a free bias b.
    """
    shares, gamma = np.divide(counts, sum(counts)), dim / sum(counts)

    def eta(q, r, b):
        lead = r * signal + np.array([b - ratio, -b - 1]) / q
        return shares @ ((1 + lead**2) * stats.norm.cdf(-lead) - lead * stats.norm.pdf(lead)) - (1 - r**2) * gamma

    def best(q):
        return optimize.minimize(lambda x: eta(q, *x), [0.5, 0], bounds=[(-1, 1), (None, None)], tol=1e-14)

    q = optimize.brentq(lambda q: best(q).fun, 0.05, 50)
    r, b = best(q).x
    return stats.norm.sf(r * signal + np.array([b, -b]) / q)


@pytest.mark.parametrize(("dim", "signal", "ratio"), [(60_000, 1.5, 1), (100_000, 2.0, 3), (500_000, 2.5, 6)])
def test_two_classes_meet_the_closed_form_of_kini_et_al(dim, signal, ratio):
    counts = [10_000, 90_000]
    mixture = tm.Mixture(counts, dim=dim, gram=signal**2 / dim * np.array([[1, -1], [-1, 1]]))
    ours = tm.predict_errors(mixture, tm.Adjustment([ratio, 1]), rho=1e-6).class_error
    assert ours == pytest.approx(kini_errors(counts, signal, dim, ratio), abs=1e-3)


def test_separation_is_lost_where_covers_theorem_says():
    """Random labels on N points can be separated in more than N/2 dimensions."""
    assert tm.predict_errors(tm.Mixture([500, 500], 0, 530)).class_error == pytest.approx([0.5, 0.5], abs=1e-3)
    with pytest.raises(tm.NotSeparableError, match="1,000 examples in 470 dimensions"):
        tm.predict_errors(tm.Mixture([500, 500], 0, 470))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_force_of_three_classes_solves_its_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    adjustment = tm.Adjustment(*rng.uniform(0.3, 2, (2, 3)))
    V = np.eye(3) + 0.1 * np.cov(rng.normal(size=(3, 20)))
    scores = rng.normal(size=(1, 3, 8))
    forces, _ = MarginResponse(adjustment, 0.2)(np.array([0]), scores, V, np.array([1.3]))
    C = np.array([[1, -1, 0], [1, 0, -1]]) / adjustment.temperatures
    root = np.linalg.cholesky(C @ (1.3**2 * V + 0.2 * np.eye(3)) @ C.T)
    for w, force in zip(scores[0].T, forces[0].T):
        multipliers, _ = optimize.nnls(root.T, np.linalg.solve(root, adjustment.margins[0] - C @ w))
        assert force == pytest.approx(C.T @ multipliers, abs=1e-9)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_order_of_the_classes_and_the_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    c, dim, spectrum = rng.integers(2, 7), round(10 ** rng.uniform(1.5, 6)), rng.choice([0, 0.5, 1])
    counts, signals, noise, margins = rng.integers(5, 200, c), *rng.uniform(0.5, 1.5, (3, c))
    order = rng.permutation(c)

    def errors(order, unit):
        mixture = tm.Mixture(counts[order], unit**2 * signals[order], dim, None, spectrum, unit * noise[order])
        return tm.predict_errors(mixture, tm.Adjustment(7 * unit * margins[order]), unit**-2, 0.1 * unit**2).class_error

    assert errors(order, 30.0) == pytest.approx(errors(np.arange(c), 1.0)[order], abs=5e-3)


@pytest.mark.parametrize("exponent", [0.3, 1, 3])
def test_bands_keep_the_spectrums_moments(exponent):
    exact = eigenvalues(exponent, 200_000)
    for spectrum in (exponent, exact):
        values, sizes = bands(spectrum, 200_000)
        assert len(values) < 800 and sizes.sum() == 200_000 and values @ sizes == pytest.approx(1)
        for load in (1, 300, 1e5):
            assert values / (1 + load * values) @ sizes == pytest.approx((exact / (1 + load * exact)).sum(), rel=2e-3)


def test_a_sample_with_a_spectrum_is_a_rotated_draw_and_its_errors_are_exact():
    mixture = tm.Mixture([150, 150], 2.0, 400, spectrum=1, noise=[2, 1])
    sample = Sample.draw(mixture, 0)
    means = mixture.means @ sample.axes[:, :2].T
    noise = (sample.features @ sample.axes.T - means[sample.labels]) / mixture.noise[sample.labels, None]
    assert means @ means.T == pytest.approx(mixture.gram)
    assert noise.var(axis=0) / eigenvalues(1.0, 400) == pytest.approx(1, abs=0.35)
    weights = np.stack([sample.features[sample.labels == k].mean(axis=0) for k in (0, 1)], axis=1)
    points, labels = sample.test_points(20_000, 0)
    counted = tm.Errors.from_predictions(labels, (points[:, :-1] @ weights).argmax(axis=1), mixture.counts)
    assert sample.errors(weights, np.zeros(2)).class_error == pytest.approx(counted.class_error, abs=0.01)
    assert (points[labels == 0] ** 2).sum(axis=1).mean() == pytest.approx(4 + mixture.gram[0, 0], rel=0.01)


@pytest.mark.parametrize(
    ("loss", "dim", "rho"),
    [
        (AdjustedLoss(tm.Adjustment([3, 2, 1])), 150, np.inf),
        (BalancedSoftmaxLoss(COUNTS), 25, 1.0),
        (WeightedLoss(COUNTS), 60, 1.0),
    ],
    ids=["margins", "balanced softmax", "weighted"],
)
def test_a_convex_loss_with_weight_decay_ends_where_it_is_predicted(loss, dim, rho):
    mixture, decay = tm.Mixture(COUNTS, 1.0, dim), 1e-3

    def trained(sample):
        X = torch.tensor(np.c_[sample.features, np.full(len(sample.labels), rho**-0.5)])

        def objective(flat):
            W = torch.tensor(flat.reshape(-1, 3), requires_grad=True)
            value = loss(X @ W, torch.tensor(sample.labels)) + decay / 2 * W.square().sum()
            return value.item(), torch.autograd.grad(value, W)[0].numpy().ravel()

        W = optimize.minimize(objective, np.zeros(3 * X.shape[1]), jac=True, method="L-BFGS-B").x.reshape(-1, 3)
        return sample.errors(W[:-1], W[-1] * rho**-0.5, rough=True).class_error

    measured = np.mean([trained(Sample.draw(mixture, seed)) for seed in range(100)], axis=0)
    scores = solver.scores_under_decay(mixture, final_derivatives(loss), decay, rho, 0.0)
    assert 1 - np.diag(confusion(scores.after(np.zeros(3)))) == pytest.approx(measured, abs=0.02)


def test_optimal_margins_beat_the_papers_with_as_many_dimensions_as_examples():
    mixture = tm.Mixture([5, 50, 100, 200], 0.5, 355)
    papers, optimal = (
        simulated(mixture, tm.tune(mixture, "ma", 1, rule), 1, seeds=20) for rule in ("theory", "optimal")
    )
    assert optimal.max() <= 0.7 * papers.max()


def test_no_other_search_finds_better_margins():
    mixture = tm.Mixture(COUNTS, [0.5, 0.3, 0.2], 200, spectrum=0.5, noise=[1.2, 1, 0.8])
    best = tm.tune(mixture, "ma", rule="optimal")

    def worst(logs):
        return tm.predict_errors(mixture, tm.Adjustment(np.exp([*logs, 0]))).worst_class_error

    other = optimize.minimize(worst, [1.5, 0.5], method="Nelder-Mead", options={"xatol": 0.01, "fatol": 1e-3})
    assert tm.predict_errors(mixture, best).worst_class_error <= other.fun + 0.002


def test_white_noise_wants_a_large_ridge_and_a_steep_spectrum_a_small_one():
    white, steep = (tm.Mixture(COUNTS, 0.3, 100, spectrum=spectrum) for spectrum in (0, 1.5))
    small, large = (best_ridge(mixture, "worst_class_error") for mixture in (steep, white))
    assert small < 1 <= large
    for mixture, better, worse in ((white, large, small), (steep, small, large)):
        first, second = (
            simulated(mixture, tm.tune(mixture, "ma_la", rule="optimal", ridge=ridge), ridge=ridge, seeds=30).max()
            for ridge in (better, worse)
        )
        assert first < second - 0.02


@pytest.mark.parametrize(
    ("name", "limit", "reason"), [("MOST_CLASSES", 2, "at most 2 classes"), ("_ROUNDS", 0, "converge")]
)
def test_without_a_solution_it_simulates_or_takes_the_papers_where_that_holds(monkeypatch, name, limit, reason):
    low, high = (tm.Mixture(COUNTS, 0.6, dim) for dim in (100, 1e6))
    expected = tm.predict_errors(low).class_error
    monkeypatch.setattr(solver, name, limit)
    with pytest.warns(UserWarning, match=f"from simulated training sets, since .*{reason}"):
        assert tm.predict_errors(low).class_error == pytest.approx(expected, abs=0.03)
    with pytest.warns(UserWarning, match=f"from the paper's theory, since .*{reason}"):
        assert (tm.predict_errors(high).confusion == tm.predict_errors(high, theory="paper").confusion).all()
    with pytest.raises(tm.NotSeparableError, match="most simulated training sets"):
        tm.predict_errors(tm.Mixture(COUNTS, 0.1, 5))
    with pytest.warns(UserWarning, match="Optimal tuning goes by the paper's theory"):
        assert tm.tune(high, "la", rule="optimal") == tm.tune(high, "la", rule="optimal", theory="paper")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spectrum": -1}, "spectrum must be at least 0"),
        ({"spectrum": 9}, "exponent of at most 3"),
        ({"spectrum": [1, 2], "dim": 50}, "2 eigenvalues and dim is 50"),
        ({"spectrum": [1, 0, 1]}, "Every entry of spectrum must be above 0"),
        ({"spectrum": None}, "an exponent, or a list"),
        ({"noise": [1, 2]}, "noise has 2 entries and counts has 3"),
        ({"noise": 0}, "Every entry of noise must be above 0"),
    ],
)
def test_bad_noise_is_refused(arguments, message):
    with pytest.raises(tm.InputError, match=message):
        tm.Mixture(COUNTS, 0.5, **arguments)


def test_a_mixture_that_was_pickled_without_noise_has_the_papers():
    mixture = tm.Mixture(COUNTS, 0.5, 1000)
    expected = tm.predict_errors(mixture).class_error
    del vars(mixture)["spectrum"], vars(mixture)["noise"]
    assert (tm.predict_errors(pickle.loads(pickle.dumps(mixture))).class_error == expected).all()
