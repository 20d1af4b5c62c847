"""`fit(X, y, unlabelled=pool)` and `dataset.unlabelled=rest`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import class_errors, clip_overrides, clusters, job
from scipy import sparse
from scipy.stats import norm
from sklearn.base import clone

import tailmargin as tm
from tailmargin.auto import pool as blending

X, Y = clusters([12, 8, 5, 3, 2], seed=0, spread=0.42)
POOL = clusters([120, 90, 60, 40, 30], seed=1, spread=0.42)[0]
TEST = clusters([200] * 5, seed=2, spread=0.42)
FEW_DIGITS = ["dataset=digits", "dataset.classes=[0,1,2,3,4]", "dataset.counts=[8,6,4,3,2]", "solver=exact"]


def fitted(pool=POOL, **parameters):
    return tm.TailMarginClassifier(**parameters).fit(X, Y, unlabelled=pool)


@pytest.mark.parametrize(
    "counts", [[120, 90, 60, 40, 30], [70] * 5, [30, 40, 60, 90, 120], [120, 90, 60, 40, 30, 50, 50, 50]]
)
def test_a_pool_helps_whatever_its_shares_and_with_rows_of_no_class(counts):
    model = fitted(clusters(counts, seed=1, spread=0.42)[0])
    without = class_errors(fitted(None), *TEST)
    errors = class_errors(model, *TEST)
    assert model.settings_["unlabelled"]["used"] and model.settings_["unlabelled"]["rows"] == sum(counts)
    assert errors.mean() < 0.7 * without.mean() and errors.max() < without.max()
    low, high = model.estimated_errors_.interval.T
    assert np.mean((low <= errors) & (errors <= high)) >= 0.8


def test_only_labelled_rows_are_evidence_and_the_saved_model_needs_no_pool(tmp_path):
    model = fitted()
    model.save(tmp_path / "model")
    loaded = tm.load(tmp_path / "model")
    assert np.bincount(loaded.held_out_.labels).tolist() == [12, 8, 5, 3, 2]
    assert loaded.estimated_errors_.counts.tolist() == [12, 8, 5, 3, 2]
    assert loaded.settings_ == model.settings_
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        assert other.predict_proba(TEST[0]) == pytest.approx(model.predict_proba(TEST[0]))
    assert loaded.predict_set(TEST[0])[np.arange(1000), TEST[1]].mean() > 0.8
    assert np.mean(loaded.novelty(TEST[0]) > 0.95) < 0.15 < np.mean(loaded.novelty(3 + TEST[0]) > 0.95)


@pytest.mark.parametrize(
    "parameters", [{"kernel": "linear"}, {"tuning": "theory"}, {"rank": 20}, {"priors": "training"}], ids=str
)
def test_a_pool_helps_other_settings_too(parameters):
    with_pool, without = (class_errors(fitted(pool, **parameters), *TEST).mean() for pool in (POOL, None))
    assert with_pool < 0.8 * without


@pytest.mark.slow
def test_a_large_pool_is_sampled_with_its_rare_classes_whole(monkeypatch):
    monkeypatch.setattr(blending, "_SAMPLE_BOUNDS", (400, 400))
    pool = clusters([4000, 60, 60, 60, 60], seed=1, spread=0.42)[0]
    assert class_errors(fitted(pool), *TEST).mean() < 0.8 * class_errors(fitted(None), *TEST).mean()


def test_a_pool_is_read_as_the_labelled_rows_are():
    expected = fitted().decision_function(TEST[0])
    names = [f"f{index}" for index in range(80)]
    shuffled_columns = pd.DataFrame(POOL, columns=names).iloc[:, ::-1].assign(extra="x")
    model = tm.TailMarginClassifier().fit(pd.DataFrame(X, columns=names), Y, unlabelled=shuffled_columns)
    assert model.decision_function(pd.DataFrame(TEST[0], columns=names)) == pytest.approx(expected, abs=1e-3)
    for pool in (POOL.tolist(), sparse.csr_array(POOL), np.vstack([POOL, X, POOL[:50]])):
        assert fitted(pool).decision_function(TEST[0]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_sparse_rows_learn_from_a_pool(form):
    model = tm.TailMarginClassifier().fit(sparse.csr_array(X), Y, unlabelled=form(POOL))
    assert class_errors(model, *TEST).mean() < 0.7 * class_errors(fitted(None), *TEST).mean()


def test_a_pool_whose_clusters_do_not_follow_the_classes_changes_nothing():
    rows, _ = clusters([110] * 6, seed=0, spread=3, width=4)
    labels = (np.random.default_rng(0).random(660) < 0.3).astype(int)
    rows = np.column_stack([rows, labels + 0.4 * np.random.default_rng(1).normal(size=660)])
    with pytest.warns(UserWarning, match="600 unlabelled rows were not used, since held-out scores show"):
        model = tm.TailMarginClassifier().fit(rows[:60], labels[:60], unlabelled=rows[60:])
    without = tm.TailMarginClassifier().fit(rows[:60], labels[:60])
    assert np.array_equal(model.predict_proba(rows), without.predict_proba(rows))


@pytest.mark.parametrize("pool", [[], POOL[:0], POOL[:5], X, np.tile(POOL[0], (50, 1))], ids=len)
def test_a_pool_with_too_few_new_rows_is_not_used(pool):
    with pytest.warns(UserWarning, match="not used, since it takes 20"):
        assert np.array_equal(fitted(pool).predict_proba(X), fitted(None).predict_proba(X))


@pytest.mark.slow
def test_the_intervals_cover_with_two_labels_a_class_whether_or_not_the_pool_is_used():
    covered, upper_ends = {False: [], True: []}, []
    for seed in range(4):
        rows, labels = clusters([2] * 5, seed, spread=0.6)
        for pool in (None, clusters([40] * 5, seed + 10, spread=0.6)[0]):
            model = tm.TailMarginClassifier().fit(rows, labels, unlabelled=pool)
            errors = class_errors(model, *clusters([200] * 5, seed=20, spread=0.6))
            low, high = model.estimated_errors_.interval.T
            covered[pool is not None].extend((low <= errors) & (errors <= high))
            upper_ends.append(high)
    assert np.mean(upper_ends) < 0.85
    assert np.mean(covered[False]) >= 0.8 and np.mean(covered[True]) >= 0.8


def test_a_wide_matrix_with_flags_is_a_table_and_gets_no_benefit_of_the_doubt():
    def reason(flags):
        rows, labels = clusters([150, 150], seed=0, spread=2)
        rows[:, 0] = np.arange(300) % 2 if flags else np.linspace(0, 1, 300)
        rows[:, 1] *= 100
        return (
            tm.TailMarginClassifier()
            .fit(rows[:20], labels[:20], unlabelled=rows[20:])
            .settings_["unlabelled"]["reason"]
        )

    assert "lie well apart" in reason(flags=False)
    with pytest.warns(UserWarning, match="no clear gain"):
        reason(flags=True)


def test_the_pool_corrects_offsets_that_chosen_rows_have_biased():
    """Only the common class's rows that look rare were labelled, which pushes the boundary into the rare class."""
    rng = np.random.default_rng(0)

    def drawn(counts):
        labels = np.repeat([0, 1], counts)
        return rng.normal(size=(len(labels), 2)) + np.outer(labels, [2, 0]), labels

    pool, labels = drawn([4000, 400])
    chance = np.where(pool[:, 0] > 0.5, 0.15, 0.01)
    chosen = rng.random(len(pool)) < chance
    tested = drawn([2000, 2000])
    plain = tm.TailMarginClassifier(kernel="linear").fit(pool[chosen], labels[chosen], groups=range(chosen.sum()))
    with pytest.warns(UserWarning, match="were not used"):
        corrected = clone(plain).fit(pool[chosen], labels[chosen], range(chosen.sum()), pool, suggested=True)
    best = norm.cdf(-1)
    assert class_errors(corrected, *tested).max() - best < 0.5 * (class_errors(plain, *tested).max() - best)


def test_a_slip_of_the_pen_and_wrong_labels_do_not_spread_over_the_pool():
    rows, labels = clusters([40, 30, 25], seed=0, spread=0.42)
    names = np.array(["billing", "refund", "outage"])
    typed = names[labels].astype(object)
    typed[np.flatnonzero(labels == 0)[0]] = "biling"
    typed[np.flatnonzero(labels == 1)[:3]] = "outage"
    with pytest.warns(UserWarning, match="biling|wrong"):
        model = tm.TailMarginClassifier().fit(rows, typed, unlabelled=clusters([150] * 3, seed=1, spread=0.42)[0])
    tested, truth = clusters([300] * 3, seed=2, spread=0.42)
    assert model.settings_["unlabelled"]["used"]
    assert np.mean(model.predict(tested) == "biling") < 0.005 and np.mean(model.predict(tested) != names[truth]) < 0.04


def test_one_label_of_each_class_cannot_judge_a_pool_but_one_such_class_is_no_obstacle():
    firsts = np.unique(Y, return_index=True)[1]
    with pytest.warns(UserWarning, match="no class has a second labelled example"):
        tm.TailMarginClassifier().fit(X[firsts], Y[firsts], unlabelled=POOL)
    kept = np.arange(30) != firsts[4]
    model = tm.TailMarginClassifier().fit(X[kept], Y[kept], unlabelled=POOL)
    assert model.settings_["unlabelled"]["used"] and model.estimated_errors_.interval[4].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (POOL[:, :70], "unlabelled has 70 columns and X has 80"),
        (POOL[0], "unlabelled must be a frame or an array with a row for each example"),
        (["some text", "more text"], "unlabelled must be a frame or an array"),
        ("pool.csv", "unlabelled must hold rows"),
        (True, "unlabelled must hold rows"),
        (np.full((30, 80), np.inf), "unlabelled, row 0, column 'x0'"),
    ],
)
def test_a_wrong_pool_is_refused(pool, message):
    with pytest.raises(tm.InputError, match=message):
        fitted(pool)


def test_a_pool_that_lacks_a_column_or_has_no_features_to_match_is_refused():
    frame = pd.DataFrame(X[:, :3], columns=["a", "b", "c"])
    with pytest.raises(tm.InputError, match="unlabelled has no column 'c'"):
        tm.TailMarginClassifier().fit(frame, Y, unlabelled=frame.rename(columns={"c": "d"}))
    with pytest.raises(tm.InputError, match="precomputed"):
        tm.TailMarginClassifier(kernel="precomputed").fit(X @ X.T, Y, unlabelled=POOL @ X.T)


@pytest.mark.parametrize(
    "overrides",
    [
        ["loss=la"],
        ["loss=ma_la", "loss.tuning=auto"],
        pytest.param(["backbone=linear"], marks=pytest.mark.slow),
        pytest.param(["solver=gd", "trainer.max_epochs=2", "loss=balanced_softmax"], marks=pytest.mark.slow),
    ],
    ids=" ".join,
)
def test_a_run_learns_from_the_rest(tmp_path, capsys, overrides):
    without = job(tmp_path / "none", *FEW_DIGITS, *overrides)
    results = job(tmp_path / "rest", *FEW_DIGITS, *overrides, "dataset.unlabelled=rest")
    assert "unlabelled" not in without and results["unlabelled"]["used"]
    assert f"The {results['unlabelled']['rows']} unlabelled rows were used" in capsys.readouterr().out
    assert results["counts"] == without["counts"]
    assert results["test"]["balanced_error"] < 0.8 * without["test"]["balanced_error"]
    assert abs(results["theory"]["balanced_error"] - results["test"]["balanced_error"]) < 0.1

    from tailmargin.datasets.named import load_digits

    digits = load_digits().with_classes([0, 1, 2, 3, 4])
    assert results["unlabelled"]["rows"] == len(digits.train.labels) - 23
    wrong = tm.load(tmp_path / "rest").predict(digits.test.inputs) != digits.test.labels.astype(str)
    assert np.bincount(digits.test.labels, wrong) / np.bincount(digits.test.labels) == pytest.approx(
        results["test"]["class_error"]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["dataset.counts=null", "dataset.profile=all"], "has no examples, since dataset.profile takes them all"),
        (["theory=class_means"], "Use theory=auto"),
        (["dataset.unlabelled=all"], "dataset.unlabelled must be one of none, rest"),
    ],
)
def test_a_run_that_can_have_no_pool_says_why(tmp_path, overrides, message):
    assert message in job(tmp_path, *FEW_DIGITS, "dataset.unlabelled=rest", *overrides, succeeds=False)


def test_fine_tuning_takes_no_pool(tmp_path, tiny_clip):
    overrides = ["dataset=digits", "dataset.unlabelled=rest", *clip_overrides(tiny_clip)]
    assert "needs fixed features" in job(tmp_path, *overrides, succeeds=False)
