"""`tailmargin.suggest_labels`."""

import numpy as np
import pandas as pd
import pytest
from helpers import class_errors, clouds, clusters
from scipy import sparse
from scipy.stats import ks_2samp
from sklearn.datasets import load_digits

import tailmargin as tm
from tailmargin.labelling import suggestions

POOL, LABELS = clusters([200, 120, 60, 30, 12, 6], seed=0, spread=0.8)
FIRST = np.concatenate([np.flatnonzero(k == LABELS)[:3] for k in range(4)])


def test_every_class_is_found_from_no_labels_in_under_half_as_many_as_at_random():
    def needed(order):
        return np.unique(LABELS[order], return_index=True)[1].max() + 1

    rng = np.random.default_rng(0)
    at_random = np.mean([needed(rng.permutation(len(LABELS))) for _ in range(200)])
    assert needed(tm.suggest_labels(None, None, POOL, len(POOL))) < at_random / 2


def test_classes_that_have_no_label_are_found():
    chosen = tm.suggest_labels(POOL[FIRST], LABELS[FIRST], POOL, 10)
    assert {4, 5} <= set(LABELS[chosen]) and not set(chosen) & set(FIRST)


def test_a_class_with_one_label_beside_large_ones_gets_more():
    labelled = np.concatenate([np.flatnonzero(k == LABELS)[:size] for k, size in enumerate([12, 12, 12, 12, 1])])
    assert 4 in LABELS[tm.suggest_labels(POOL[labelled], LABELS[labelled], POOL, 4)]


def test_a_pool_may_lack_a_column_that_is_of_no_use():
    pool = pd.DataFrame(POOL[:, :5]).add_prefix("f")
    X = pool[:40].assign(id=range(40))
    assert len(tm.suggest_labels(X, LABELS[:40], pool, 3)) == 3
    assert tm.TailMarginClassifier().fit(X, LABELS[:40], unlabelled=pool).settings_["unlabelled"]["rows"] == 428
    with pytest.raises(tm.InputError, match="pool has no column 'f0'"):
        tm.suggest_labels(X, LABELS[:40], pool.drop(columns="f0"), 3)


def errors_after_suggested_and_random_labels(X, y, rng):
    """Return the class errors after 48 suggested labels, and after 96 random ones."""
    sizes = np.geomspace(110, 11, 10).astype(int)
    pool = np.concatenate([np.flatnonzero(y == k)[:size] for k, size in enumerate(sizes)])
    tested = np.setdiff1d(np.arange(len(y)), pool)
    start = np.concatenate([np.flatnonzero(y == k)[:2] for k in range(10)])

    def errors(rows):
        return class_errors(tm.TailMarginClassifier().fit(X[rows], y[rows], groups=rows), X[tested], y[tested])

    labelled = start
    for _ in range(3):
        labelled = np.r_[labelled, pool[tm.suggest_labels(X[labelled], y[labelled], X[pool], 16)]]
    return errors(labelled), errors(np.union1d(start, rng.permutation(pool)[:96]))


@pytest.mark.slow
def test_suggested_labels_do_better_than_twice_as_many_random_ones():
    """In the mean over pools, since one draw's balanced error varies by as much as the lead."""
    X, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    orders = [np.arange(len(y)), *(rng.permutation(len(y)) for _ in range(19))]
    draws = [errors_after_suggested_and_random_labels(X[order], y[order], rng) for order in orders]
    suggested, at_random = np.swapaxes(draws, 0, 1)
    assert suggested.mean() < at_random.mean()
    assert suggested.max(axis=1).mean() < at_random.max(axis=1).mean()


def test_where_a_tables_classes_overlap_the_rows_are_a_random_sample():
    pool, labels = clouds([1500, 150], 0, 0.3, columns=5)
    labelled = np.r_[:40, 1500:1520]
    chosen = tm.suggest_labels(pool[labelled], labels[labelled], pool, 300)
    for values in (*pool.T, np.linalg.norm(pool, axis=1)):
        assert ks_2samp(values[chosen], values).pvalue > 0.01


def test_frames_sparse_rows_and_lists_give_the_same_rows():
    expected = tm.suggest_labels(POOL[FIRST], LABELS[FIRST], POOL, 6)
    frame = pd.DataFrame(POOL, index=np.arange(len(POOL))[::-1]).add_prefix("f")
    names = np.array(list("abcdef"))[LABELS[FIRST]]
    assert np.array_equal(tm.suggest_labels(frame.iloc[FIRST], names, frame.iloc[:, ::-1], 6), expected)
    assert np.array_equal(tm.suggest_labels(POOL[FIRST].tolist(), list(names), POOL.tolist(), 6), expected)
    assert {4, 5} <= set(LABELS[tm.suggest_labels(sparse.csr_array(POOL[FIRST]), names, sparse.csr_matrix(POOL), 10)])


def test_a_category_that_no_labelled_row_has_counts_as_far():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"kind": ["a"] * 50 + ["b"] * 50 + ["c"] * 8, "colour": ["red"] * 100 + ["blue"] * 8})
    frame["size"] = rng.integers(3, size=108) / 2
    chosen = tm.suggest_labels(frame.iloc[[0, 1, 2, 50, 51, 52]], [0, 0, 0, 1, 1, 1], frame, 3)
    assert "c" in set(frame["kind"].iloc[chosen])


@pytest.mark.parametrize("y", [[0, 0, 0], [None, None, None], [0, np.nan, 1], [0, 1, 2]])
def test_any_first_labels_will_do_and_their_rows_are_not_suggested_again(y):
    chosen = tm.suggest_labels(POOL[:3], y, POOL[:40], 37)
    assert sorted(chosen) == list(range(3, 40))


def test_copies_come_last_and_any_budget_up_to_the_pool_is_filled():
    pool = np.tile(POOL[:4], (3, 1))
    chosen = tm.suggest_labels(POOL[:0], [], pool, 12)
    assert sorted(chosen[:4]) == [0, 1, 2, 3] and sorted(chosen) == list(range(12))
    assert tm.suggest_labels(None, None, pool[:1], 1).tolist() == [0]
    assert tm.suggest_labels(POOL[FIRST], LABELS[FIRST], POOL, 0).tolist() == []
    assert sorted(tm.suggest_labels(POOL[FIRST], LABELS[FIRST], POOL[FIRST], 12)) == list(range(12))


def test_positions_are_those_of_the_whole_pool_when_it_is_sampled(monkeypatch):
    monkeypatch.setattr(suggestions, "_MOST_CONSIDERED", 250)
    assert set(LABELS[tm.suggest_labels(None, None, POOL, 12)]) >= {0, 1, 2, 3, 4}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, None, POOL[:0], 1), "The pool is empty"),
        ((None, None, [], 1), "The pool is empty"),
        ((None, None, None, 1), "pool must hold the unlabelled rows"),
        ((None, None, POOL[:9], 10), "budget is 10, and the pool has only 9 rows"),
        ((None, None, POOL, -1), "budget must be at least 0"),
        ((None, None, POOL, 2.5), "budget must be a whole number"),
        ((None, None, POOL[0], 2), "pool must be a frame or an array"),
        ((POOL, None, POOL, 2), "Give both X and y"),
        ((POOL, LABELS[:5], POOL, 2), "one label for each of the 428 rows"),
        ((POOL, LABELS, POOL[:, :7], 2), "pool has 7 columns and X has 80"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(tm.InputError, match=message):
        tm.suggest_labels(*arguments)


def test_texts_go_through_an_encoder(tiny_bert):
    texts = [letter * size for letter in "ab" for size in range(4, 30)] + ["x y z", "x y z z", "x y y z"]
    chosen = tm.suggest_labels(["aaaaa", "aaaaaaa", "bbbbb", "bbbbbbb"], [0, 0, 1, 1], texts, 8, encoder=tiny_bert)
    assert any(texts[index].startswith("x") for index in chosen)
    with pytest.raises(tm.InputError, match="encoder is for a list of texts or images"):
        tm.suggest_labels(None, None, POOL, 2, encoder=tiny_bert)
