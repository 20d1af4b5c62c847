"""Rows that are like none of the classes."""

import pickle

import numpy as np
import pytest
from helpers import clouds, clusters, patients, tickets
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, normalize

import tailmargin as tm
from tailmargin.auto.options import FitOptions
from tailmargin.auto.refit import refit_head, spared_rows
from tailmargin.examples.origin import Origin
from tailmargin.geometry.neighbours import nearest_row
from tailmargin.geometry.scaling import Scaling
from tailmargin.model.model import Model
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.scorer import Scorer

COUNTS = [200, 80, 30, 10]
X, Y = clouds(COUNTS, 0, 5, columns=10)
NEW, TRUTH = clouds([300] * 6, 99, 5, columns=10)
IS_NOVEL = len(COUNTS) <= TRUTH
ESTIMATORS = {
    "default": tm.TailMarginClassifier(),
    "linear": tm.TailMarginClassifier(kernel="linear"),
    "low rank": tm.TailMarginClassifier(rank=60),
    "wrapped": tm.TunedOffsetClassifier(LogisticRegression()),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_unseen_classes_are_found_and_few_ordinary_rows_lost(kind):
    novelties = [ESTIMATORS[kind].fit(*clouds(COUNTS, seed, 5, columns=10)).novelty(NEW) for seed in range(4)]
    lost = np.bincount(TRUTH, np.mean(np.array(novelties) > 0.95, axis=0))[: len(COUNTS)] / 300
    assert min(roc_auc_score(IS_NOVEL, each) for each in novelties) > 0.95
    assert 0.03 < lost.mean() < 0.08 and lost[-1] < 0.15
    assert np.min(novelties) >= 0 and np.max(novelties) <= 1


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_far_row_is_novel_however_high_its_score(kind):
    far = np.outer([10, 1e3, 1e30], X[0])
    assert (ESTIMATORS[kind].fit(X, Y).novelty(far) > 0.99).all()


def test_a_rows_novelty_does_not_depend_on_the_others_or_on_being_sparse():
    for trained in (X, sparse.csr_array(X)):
        estimator = tm.TailMarginClassifier().fit(trained, Y)
        expected = estimator.novelty(NEW)
        assert roc_auc_score(IS_NOVEL, expected) > 0.95
        assert estimator.novelty(NEW[5:6]) == pytest.approx(expected[5:6], abs=1e-6)
        assert estimator.novelty(sparse.csr_array(NEW)) == pytest.approx(expected, abs=1e-6)


def test_views_of_one_subject_do_not_make_every_new_subject_novel():
    views = np.repeat(X, 3, axis=0) + 0.05 * np.random.default_rng(0).normal(size=(3 * len(X), 10))
    estimator = tm.TailMarginClassifier().fit(views, np.repeat(Y, 3), groups=np.repeat(range(len(X)), 3))
    novelty = estimator.novelty(NEW)
    assert np.mean(novelty[~IS_NOVEL] > 0.95) < 0.1 and np.mean(novelty[IS_NOVEL] > 0.95) > 0.7


def test_inputs_without_coordinates_are_judged_by_their_scores():
    kernel = tm.TailMarginClassifier(kernel="precomputed").fit(rbf_kernel(X, gamma=0.03), Y)
    assert roc_auc_score(IS_NOVEL, kernel.novelty(rbf_kernel(NEW, X, gamma=0.03))) > 0.9

    train, new = tickets([60, 30, 0]), tickets([40, 40, 40], seed=1)
    pipeline = make_pipeline(TfidfVectorizer(analyzer="char"), LogisticRegression())
    texts = tm.TunedOffsetClassifier(pipeline).fit(train.body.tolist(), train.topic)
    assert roc_auc_score(new.topic == "дом", texts.novelty(new.body.tolist())) > 0.9
    assert texts.check(new.body.tolist()).shifted and not texts.check(new.body[:80].tolist()).shifted


def test_columns_beside_a_wrapped_classifiers_texts_do_not_hide_novel_ones():
    def with_noise(frame):
        return frame[["body"]].assign(
            body=frame.body + " and so on" * 3, noise=np.random.default_rng(0).normal(size=len(frame))
        )

    train = tickets([60, 30, 0])
    pipeline = make_pipeline(make_column_transformer((TfidfVectorizer(analyzer="char"), "body")), LogisticRegression())
    estimator = tm.TunedOffsetClassifier(pipeline).fit(with_noise(train), train.topic)
    assert estimator.check(with_noise(tickets([0, 0, 50], seed=1))).novel_share > 0.8


def test_a_wrapped_classifier_says_if_it_cannot_read_the_columns():
    frame = patients([60, 30, 20])
    table = frame[["age"]].assign(dose=["high", *np.linspace(0.5, 9, 109).round(3).astype(str)])
    pipeline = make_pipeline(FunctionTransformer(lambda rows: rows[["age"]]), LogisticRegression())
    estimator = tm.TunedOffsetClassifier(pipeline).fit(table, frame.outcome)
    with pytest.warns(UserWarning, match="by their scores alone.*'dose'"):
        assert estimator.novelty(table).shape == (110,)


def test_nearest_distances_are_scipys():
    groups = np.arange(len(X)) // 4
    others = np.where(groups[:, None] == groups, np.inf, cdist(X, X))
    assert np.array(nearest_row(X + 1e6, X + 1e6, groups)) == pytest.approx(
        np.array([others.argmin(axis=1), others.min(axis=1)])
    )
    assert nearest_row(sparse.csr_array(NEW), sparse.csr_array(X))[1] == pytest.approx(cdist(NEW, X).min(axis=1))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_wide_rows_of_uneven_length_are_judged_by_their_direction_too(form):
    def embedded(counts, seed):
        rows, y = clouds(counts, seed, 8, columns=64)
        return np.abs(rows) * np.random.default_rng(seed).uniform(0.5, 2, (len(y), 1)), y

    train, y = embedded(COUNTS, 0)
    new, truth = embedded([100] * 6, 1)
    novelty = tm.TailMarginClassifier().fit(form(train), y).novelty(form(new))
    by_distance = roc_auc_score(truth >= 4, cdist(new, train).min(axis=1))
    assert roc_auc_score(truth >= 4, novelty) > 0.98 > by_distance + 0.1


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_row_with_no_known_word_is_novel_unless_training_had_many(form, keep):
    rng = np.random.default_rng(0)
    y = np.repeat(range(3), [80, 40, 10])
    words = normalize(rng.random((len(y), 150)) < np.where(np.arange(150) % 3 == y[:, None], 0.08, 0.02))
    blank = form(np.zeros((1, 150)))
    assert tm.TailMarginClassifier(keep_examples=keep).fit(form(words), y).novelty(blank)[0] > 0.99
    words[::4] = 0
    assert tm.TailMarginClassifier(keep_examples=keep).fit(form(words), y).novelty(blank)[0] < 0.95


@pytest.mark.slow
def test_classes_of_four_rank_ordinary_rows_evenly_and_show_novel_ones():
    ordinary = clusters([35] * 14, 98, spread=0.6)[0]
    mixed = clusters([25] * 20, 99, spread=0.6)[0]  # of which 30% are of other classes
    models = [tm.TailMarginClassifier().fit(*clusters([4] * 14, seed, spread=0.6)) for seed in range(10)]
    assert np.mean([model.novelty(ordinary) for model in models]) == pytest.approx(0.5, abs=0.1)
    assert sum(model.check(mixed).shifted for model in models) >= 9
    assert sum(model.check(ordinary).shifted for model in models) <= 1


def fine_tuned(seed):
    """The model of a head on features in which the examples that were trained on have drawn together."""
    y = np.repeat(range(3), [80, 50, 30])
    spared = spared_rows(y, 0)
    frozen, _ = clouds([80, 50, 30], seed, 4, columns=20)
    centres = 4 * np.eye(20)[y]
    tuned = centres + np.where(spared, 1, 0.6)[:, None] * (frozen - centres)
    head = refit_head(tuned, frozen, y, spared, FitOptions(kernel="linear"))
    scorer = Scorer(Scaling.none(20), None, head.weights, head.bias, head.adjustment.offsets)
    model = Model(MatrixReader(20), scorer, np.arange(3), errors=head.errors)
    return model.with_held_out(head.held_out, Origin.at(np.arange(len(y))))


@pytest.mark.parametrize("shared", [False, True])
def test_fine_tuning_that_draws_its_examples_together_hides_no_novel_row_and_makes_none(shared):
    models = [fine_tuned(seed) for seed in range(4)]
    models = [pickle.loads(pickle.dumps(model.without_examples() if shared else model)) for model in models]
    ordinary = clouds([175, 110, 65], 9, 4, columns=20)[0]
    off_topic = ordinary[:150] + 7 * np.eye(20)[10]  # which the head scores as it does ordinary rows
    rejected = [np.mean([model.novelty(rows) > 0.95 for model in models]) for rows in (ordinary, off_topic)]
    assert rejected[0] < 0.12 and rejected[1] > 0.8
    assert all(
        model.check(np.r_[ordinary, off_topic]).shifted and not model.check(ordinary).shifted for model in models
    )
