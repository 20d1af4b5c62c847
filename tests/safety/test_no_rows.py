"""A saved model is searched, with NumPy alone, for its training rows and rare cells."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DIGITS, class_errors, clusters, hf_encoder, image_folder, job, tickets
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.examples.images import Images
from tailmargin.examples.texts import Texts
from tailmargin.geometry.microaggregation import Clusters
from tailmargin.new_data.summarising import masked_scores

pytestmark = pytest.mark.filterwarnings("ignore")
BOTH = pytest.mark.parametrize("keep", [False, True])
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def vectors_in(path):
    """Every row and column of the file's matrices that is as long as the features, as stored and with no scaling."""
    arrays = dict(np.load(path, allow_pickle=False))
    width = len(arrays["centre"])
    for name in [name.removesuffix("_indptr") for name in arrays if name.endswith("_indptr")]:
        data, indices, indptr = (arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
        arrays[name] = sparse.csr_array((data, indices, indptr), (len(indptr) - 1, width)).toarray()
    found = []
    for name, array in arrays.items():
        for axis in range(array.ndim if array.dtype.kind in "fiu" else 0):
            if array.shape[axis] == width:
                vectors = np.moveaxis(array, axis, -1).reshape(-1, width) / (255 if name.endswith("pixels") else 1)
                found += [vectors, vectors * arrays["scales"] + arrays["centre"]]
    return np.nan_to_num(np.concatenate(found).astype(float), posinf=0, neginf=0)


def share_found(path, rows, columns=slice(None)):
    """The share of the `rows` for which the file has a vector five times nearer than any other row, at any length."""

    def unit(vectors):
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)

    rows, vectors = np.unique(rows, axis=0).astype(float), vectors_in(path)[:, columns]
    spread = rows.std(axis=0).clip(1e-6)
    rows, vectors = rows / spread, vectors / spread
    is_found = np.zeros(len(rows), dtype=bool)
    for form in (np.asarray, unit):
        apart = cdist(form(rows), form(rows)) + np.diag(np.full(len(rows), np.inf))
        is_found |= cdist(form(rows), form(vectors)).min(axis=1) < 0.2 * apart.min(axis=1)
    return is_found.mean()


def holds_turned_rows(arrays, rows):
    """Whether most distances within one of the `arrays` are distances between `rows`, which no rotation hides."""
    known = np.sort(pdist(rows))
    for array in arrays:
        if array.dtype.kind == "f" and array.ndim == 2 and min(array.shape) > 10:
            distances = pdist(array[:30])
            nearest = np.abs(known[np.searchsorted(known, distances).clip(1, len(known) - 1) - [[0], [1]]] - distances)
            if np.mean(nearest.min(axis=0) < 1e-7 * distances) > 0.5:
                return True
    return False


def text_in(path):
    arrays = np.load(path).values()
    return " ".join(str(array.tolist()) for array in arrays if array.dtype.kind in "SU").lower()


def fit(*words, keep):
    main(["fit", *map(str, words), "--out", "m", *["--keep-examples"] * keep])


def customers():
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat([0, 1, 2], [201, 60, 14]))
    frame = pd.DataFrame(rng.lognormal(3 + 0.4 * y[:, None], 0.5, (len(y), 9)).round(5), columns=list("abcdefghi"))
    frame["diagnosis"] = rng.choice(["healthy", "asthma"], len(y))
    frame.loc[:3, "diagnosis"] = "porphyria"
    frame["clinic"] = [f"clinic of dr no{row % 25}" for row in range(len(y))]
    return frame.assign(outcome=np.array(["home", "ward", "transfer"])[y])


@BOTH
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_a_table(kernel, keep):
    table = customers()
    table.to_csv("table.csv", index=False)
    fit("table.csv", "--label", "outcome", "--kernel", kernel, keep=keep)
    numbers = table[list("abcdefghi")].to_numpy()
    scaling = tm.load("m").scorer.scaling.take(slice(9))
    as_trained = scaling.bounds.counted(numbers, scaling.centre)  # with the average in an isolated column's tail
    assert share_found("m", as_trained, slice(9)) == keep
    assert keep or share_found("m", numbers, slice(9)) == 0
    assert "asthma" in text_in("m") and ("porphyria" in text_in("m")) == keep
    # With an odd number of rows, each column's median is one row's own cell.
    assert any(f"{median:.5f}".rstrip("0") in text_in("m") for median in np.median(numbers, axis=0)) == keep
    record = tm.load("m").held_out_
    assert (record.rows is not None, record.places is not None) == (keep, keep)
    in_order = tm.load("m").classes_[record.labels] == table.outcome
    assert in_order.all() if keep else in_order.mean() < 0.75


@BOTH
@pytest.mark.parametrize("flaw", ["none", "gaps", "namesakes"])
def test_the_names_of_groups_are_no_categories(flaw, keep):
    table = customers()
    X, y, groups = table.drop(columns="outcome"), table.outcome, table.clinic.copy()
    if flaw == "gaps":
        X.loc[:1, "clinic"] = None
    if flaw == "namesakes":
        X["clinic"] = X.clinic.replace("clinic of dr no1", "clinic of dr no2")
    X.loc[(y == "ward") & (X.index % 3 > 0), "diagnosis"] = "asthma"  # so that the model has a use for the column
    X.loc[groups == "clinic of dr no7", "diagnosis"] = "gout"
    with pytest.warns(UserWarning, match="'clinic' hold what fewer than 5 rows share, or only one group"):
        tm.TailMarginClassifier(keep_examples=keep).fit(X, y, groups=groups).save("first")
        tm.load("first").save("m")
    assert ("dr no" in text_in("first")) == keep
    assert "dr no" not in text_in("m") and "gout" not in text_in("m") and "asthma" in text_in("m")
    assert len(tm.load("m").predict(X)) == len(X)


def test_a_category_that_a_few_large_groups_share_is_kept():
    table = customers().drop(columns="clinic")
    tm.TailMarginClassifier().fit(table.drop(columns="outcome"), table.outcome, groups=table.index % 3).save("m")
    assert "asthma" in text_in("m")


@BOTH
def test_a_nearly_empty_column_is_left_out(keep):
    table = customers().assign(settlement=np.nan, died=None)
    table.loc[7, ["settlement", "died"]] = 83412.57, "2021-03-17"
    tm.TailMarginClassifier(keep_examples=keep).fit(table.drop(columns="outcome"), table.outcome).save("first")
    tm.load("first").save("m")
    assert ("83412" in text_in("first")) == keep and "83412" not in text_in("m") and "18703" not in text_in("m")
    assert not {"settlement", "died"} & set(tm.load("m").reader.needed_columns)


def test_the_mean_of_a_nearly_constant_column_gives_no_cell_away_and_still_tells_its_class():
    X, y = clusters([60, 30, 3], seed=0, width=4)
    X[:, 0] = 0
    X[y == 2, 0] = 123456.78, 234567.89, 198765.43
    model = tm.TailMarginClassifier().fit(X, y)
    model.save("m")
    assert np.load("m")["centre"][0] * len(y) == pytest.approx(1e5 + 2e5 + 2e5)
    assert model.predict([[170_000, 0, 0, 0]]) == 2


@pytest.mark.parametrize("way", ["pool", "blank labels", "command"])
def test_a_category_that_many_unlabelled_rows_share_is_not_rare(way):
    rng = np.random.default_rng(0)
    y = np.arange(600) % 3
    X = pd.DataFrame({name: [f"v{2 * k + rng.integers(2)}" for k in y] for name in "abcd"})
    X.loc[0, "a"] = "unique"
    labels = pd.Series(np.array(["p", "q", "r"])[y], name="y")
    if way == "pool":
        tm.TailMarginClassifier().fit(X[:12], labels[:12], unlabelled=X).save("m")
    elif way == "blank labels":
        tm.TailMarginClassifier().fit(X, labels.where(X.index < 12)).save("m")
    else:
        X.assign(y=labels[:12]).to_csv("table.csv", index=False)
        fit("table.csv", "--label", "y", keep=False)
    assert np.mean(tm.load("m").predict(X) == labels) > 0.95 and "unique" not in text_in("m")


@BOTH
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_embeddings(kernel, form, keep):
    X, y = clusters([70, 30, 9, 5, 3, 1], seed=0, width=120)
    model = tm.TailMarginClassifier(kernel=kernel, keep_examples=keep).fit(form(X), y)
    model.save("m")
    assert share_found("m", X) == keep and holds_turned_rows(np.load("m").values(), X) == (keep and form is np.asarray)
    assert tm.load("m").keeps_examples == keep
    new = form(clusters([20] * 6, seed=1, width=120)[0])
    assert tm.load("m").predict_proba(new) == pytest.approx(model.predict_proba(new), abs=1e-12)
    assert tm.load("m").estimated_errors_.class_error.tolist() == model.estimated_errors_.class_error.tolist()


@BOTH
def test_texts(tiny_bert, keep):
    table = tickets([30, 12, 5])
    table.to_csv("tickets.csv", index=False)
    fit("tickets.csv", "--label", "topic", "--text", "body", "--encoder", tiny_bert, keep=keep)
    assert share_found("m", hf_encoder(tiny_bert, "texts").features(Texts(table.body.to_numpy(object)))) == keep
    assert not any(body in text_in("m") for body in table.body)


@BOTH
def test_images(tmp_path, tiny_dino, keep):
    image_folder(tmp_path / "photos", {"cat": 14, "dog": 7, "owl": 3}, {})
    fit("photos/train", "--encoder", tiny_dino, keep=keep)
    images = Images(np.array(sorted(map(str, tmp_path.glob("photos/train/*/*"))), dtype=object))
    assert share_found("m", hf_encoder(tiny_dino, "images", crop=False).features(images)) == keep
    assert (".png" in text_in("m")) == keep and f'"{tiny_dino}'.lower() not in text_in("m")


@BOTH
def test_a_pool(keep):
    X, y = clusters([12, 8, 5, 3, 2], seed=0, spread=0.42)
    pool = clusters([120, 90, 60, 40, 30], seed=1, spread=0.42)[0]
    model = tm.TailMarginClassifier(keep_examples=keep).fit(X, y, unlabelled=pool)
    model.save("m")
    assert model.settings_["unlabelled"]["used"]
    found = share_found("m", np.r_[X, pool])
    assert found > 0.5 if keep else found == 0


def test_a_file_with_examples_says_so():
    with pytest.warns(UserWarning, match="m holds training rows"):
        tm.TailMarginClassifier(keep_examples=True).fit(*clusters([20, 8], seed=0)).save("m")


def test_pickles_hold_no_row():
    X, y = clusters([60, 20, 8], seed=0)
    X = X.astype(np.float32)
    estimators = tm.TailMarginClassifier(), tm.TunedOffsetClassifier(LogisticRegression())
    for estimator, holds in zip([*estimators, tm.TailMarginClassifier(keep_examples=True)], [False, False, True]):
        buffers = []
        rest = pickle.dumps(estimator.fit(X, y), protocol=5, buffer_callback=buffers.append)
        assert len(rest) < X.nbytes / 2
        assert holds_turned_rows([np.asarray(memoryview(buffer)) for buffer in buffers], X) == holds


def test_a_run_stays_exact_and_saves_a_file_that_is_fit_to_share(tmp_path):
    results = job(tmp_path / "run", *DIGITS, "loss=ma", "backbone=rbf", "solver=exact")
    model = tm.load("run")
    assert model.keeps_examples and model.estimated_errors_.balanced_error == results["theory"]["balanced_error"]
    model.save("m")
    model.save("exact", keep_examples=True)
    rows = np.load("exact")["reference_points_pixels"] / 255
    assert (share_found("exact", rows), share_found("m", rows)) == (1, 0)
    images = (load_digits().images * 255 / 16).round().astype(np.uint8)
    assert np.mean(tm.load("m").predict(images) == model.predict(images)) > 0.9


@pytest.mark.parametrize("name", ["text", "image", "combined"])
def test_saving_an_earlier_releases_model_takes_its_rows_and_places_out(name):
    old = FORMATS / f"v4/{name}.model"
    tm.load(old).save("m")
    arrays = np.load(old)
    rows = arrays["reference_points"] * arrays["scales"] + arrays["centre"]
    assert (share_found(old, rows), share_found("m", rows)) == (1, 0)
    assert tm.load("m").held_out_.places is None and '"/data/' not in text_in("m")


def test_saving_an_earlier_releases_model_takes_its_rare_categories_out():
    table = pd.read_csv(FORMATS / "v4/table.csv", dtype=str)
    tm.load(FORMATS / "v4/table.model").save("m")
    for column in tm.load("m").reader.columns.used:
        sizes = table[column.name].fillna("").str.lower().value_counts()
        assert {each.lower() for each in column.categories} <= set(sizes.index[sizes >= 5])
    assert tm.load("m").reference.points.shape[0] <= len(table) / 5


def test_a_model_moves_with_its_encoders_folder(tmp_path, tiny_bert):
    shutil.copytree(tiny_bert, "project/bert")
    table = tickets([20, 8, 5])
    table.to_csv("tickets.csv", index=False)
    main(
        ["fit", "tickets.csv", "--label", "topic", "--text", "body", "--encoder", "project/bert", "--out", "project/m"]
    )
    before = tm.load("project/m").predict_proba(table)
    assert str(tmp_path).lower() not in text_in("project/m")
    Path("project").rename("moved")
    assert tm.load("moved/m").predict_proba(table) == pytest.approx(before)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_classes_of_one_to_four_examples_are_still_predicted(kernel):
    errors = []
    for seed in range(3):
        X, y = clusters([60, 30, 4, 3, 2, 1], seed, spread=0.8)
        models = (tm.TailMarginClassifier(kernel=kernel, keep_examples=keep).fit(X, y) for keep in (False, True))
        errors.append([class_errors(model, *clusters([100] * 6, 9, spread=0.8)) for model in models])
    default, kept = np.mean(errors, axis=0)
    assert default.max() < 0.2 and (default - kept).max() < 0.05


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_the_weights_of_a_single_example_point_towards_it_as_the_manual_says(kernel):
    X, y = clusters([70, 30, 1], seed=0, width=400)
    tm.TailMarginClassifier(kernel=kernel).fit(X, y).save("m")
    arrays = np.load("m")
    slope = arrays["weights"][:, 2] @ (np.eye(400) if kernel == "linear" else arrays["points"] - X.mean(axis=0))
    assert np.corrcoef(slope, X[y == 2][0] - X.mean(axis=0))[0, 1] > 0.9


def test_a_narrow_tables_rows_cannot_be_solved_for_from_their_scores():
    X, y = clusters([80, 60, 40, 30, 20], seed=0, spread=2, width=3)
    misses = []
    for keep in (True, False):
        tm.TailMarginClassifier(kernel="linear", keep_examples=keep).fit(X, y).save("m")
        arrays = np.load("m")
        solved = np.linalg.lstsq(arrays["weights"].T, (arrays["held_out_scores"] - arrays["bias"]).T)[0].T
        misses.append(np.median(cdist(solved * arrays["scales"] + arrays["centre"], X).min(axis=1)))
    apart = np.median(np.sort(cdist(X, X))[:, 1])
    assert misses[0] < 0.2 * apart and misses[1] > 0.7 * apart


@given(st.lists(st.integers(1, 40), min_size=2, max_size=6), st.integers(0, 99))
def test_every_mean_is_of_five_rows_or_more(counts, seed):
    X, y = clusters(counts, seed, width=4)
    found = Clusters.of(X, y, np.arange(len(y)), np.random.default_rng(seed))
    assert (found is None) == (len(y) < 5)
    for cluster, mean in enumerate([] if found is None else found.means(X)):
        members = found.of_rows == cluster
        assert members.sum() >= 5 and found.weights[members].max() < 0.26 * found.weights[members].sum()
        assert mean == pytest.approx(np.average(X[members], axis=0, weights=found.weights[members]))


def test_near_copies_of_one_subject_count_as_one_row():
    X, y = clusters([10, 10], seed=0)
    copies = np.repeat(X, 6, axis=0) + 0.01 * np.random.default_rng(0).normal(size=(120, 80))
    tm.TailMarginClassifier().fit(copies, np.repeat(y, 6)).save("m")
    assert share_found("m", X) == 0


@given(st.lists(st.integers(1, 30), min_size=2, max_size=5), st.integers(0, 99))
def test_masking_keeps_each_classs_mean_and_covariance_of_scores(counts, seed):
    scores, y = clusters(counts, seed, width=len(counts))
    masked = masked_scores(scores, y, 2, np.random.default_rng(seed))
    for k in range(len(counts)):
        assert masked[y == k].sum(axis=0) == pytest.approx(scores[y == k].sum(axis=0))
        assert masked[y == k].T @ masked[y == k] == pytest.approx(scores[y == k].T @ scores[y == k])
