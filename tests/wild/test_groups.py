"""Rows that vouch for each other: near copies, subjects and time order."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import clouds, image_folder, job, load
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn import config_context
from sklearn.cluster import AgglomerativeClustering
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine, make_classification
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale
from sklearn.svm import SVC

import tailmargin as tm
from tailmargin.auto.refit import spared_rows
from tailmargin.cli import main
from tailmargin.datasets.subfolders import folder_groups
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.flaws.grouping import find_grouping, merge_groups_with_copies
from tailmargin.flaws.keys import id_groups
from tailmargin.flaws.near_copies import find_near_copies, with_independent_columns
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.flaws.subjects import Tree
from tailmargin.geometry.neighbours import nearest_rows
from tailmargin.held_out.folds import held_out_from_folds
from tailmargin.launch.python import evaluate
from tailmargin.sampling import drawn_groups
from tailmargin.spelling import FLAGS
from tailmargin.tables.table import Table


def with_views(X, y, views, seed=0, blur=0.3):
    """Each row of class k `views[k]` times with noise, in shuffled order, and the row that each came from."""
    rng = np.random.default_rng(seed)
    subjects = rng.permutation(np.repeat(range(len(y)), np.array(views)[y]))
    return X[subjects] + blur * rng.normal(size=(len(subjects), X.shape[1])), y[subjects], subjects


def class_errors(model, X, y):
    return np.bincount(y, model.predict(X) != y) / np.bincount(y)


def readings(rows, seed, memory=0.95):
    """Hourly readings that drift, with a fault of 15 hours in every 150."""
    rng = np.random.default_rng(seed)
    y = (np.arange(rows) % 150 // 15 == np.repeat(rng.integers(1, 9, rows // 150), 150)).astype(int)
    X = rng.normal(size=(rows, 4))
    for row in range(1, rows):
        X[row] = memory * X[row - 1] + np.sqrt(1 - memory**2) * X[row]
    X[:, 0] += y
    return X, y


@given(st.integers(0, 10**6), st.booleans())
def test_nearest_rows_are_scipys(seed, is_sparse):
    X = np.random.default_rng(seed).normal(size=(30, 5))
    form = sparse.csr_array if is_sparse else np.asarray
    positions, distances = nearest_rows(form(X[:7]), form(X[7:]), 4)
    assert (positions == cdist(X[:7], X[7:]).argsort(axis=1)[:, :4]).all()
    assert distances == pytest.approx(np.sort(cdist(X[:7], X[7:]), axis=1)[:, :4])


@pytest.mark.parametrize(
    ("counts", "views"), [([80, 8], [1, 4]), ([80, 20], [1, 2]), ([30, 6], [8, 8]), ([500, 9], [3, 1])], ids=str
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_near_copies_that_were_made_are_found(counts, views, form):
    X, y, subjects = with_views(*clouds(counts, 0, 2), views, blur=0.2)
    firsts = find_near_copies(form(X), y)
    made = np.unique(subjects, return_index=True)[1][subjects]
    assert (firsts == firsts[made]).all() and (firsts == made).mean() > 0.99  # none is parted, and few are joined


def test_copies_that_were_all_moved_the_same_way_are_found_even_where_they_moved_far():
    rng = np.random.default_rng(0)
    y = np.repeat(range(4), [60, 20, 20, 20])
    X = rng.normal(size=(120, 100))
    copied = np.flatnonzero(y > 0)
    greeting = rng.normal(size=100)
    reach = np.where(y[copied] == 3, 2.0, 0.2)  # the last class's copies are no nearer than its other rows
    copies = X[copied] + reach[:, None] * greeting + 0.05 * rng.normal(size=(60, 100))
    firsts = find_near_copies(np.vstack([X, copies]), np.r_[y, y[copied]])
    assert (firsts == np.r_[:120, copied]).all()


def test_near_copies_do_no_harm_and_the_search_for_them_can_be_overruled():
    test = clouds([500] * 3, 99, 3)
    harms, misses, hopes = [], [], []
    for seed in range(4):
        X, y = clouds([80, 40, 8], seed, 3)
        views, labels, _ = with_views(X, y, [1, 1, 4], seed)
        with pytest.warns(UserWarning, match="24 rows labelled 2 are near copies"):
            model = tm.TailMarginClassifier().fit(views, labels)
        error = class_errors(model, *test)[2]
        harms.append(error - class_errors(tm.TailMarginClassifier().fit(X, y), *test)[2])
        misses.append(model.estimated_errors_.class_error[2] - error)
        overruled = tm.TailMarginClassifier().fit(views, labels, groups=range(len(labels)))
        hopes.append(overruled.estimated_errors_.class_error[2] - class_errors(overruled, *test)[2])
    assert np.mean(harms) < 0.05 and np.abs(misses).mean() < 0.15 and np.mean(hopes) < -0.25


def test_a_few_large_clusters_may_be_natural_so_the_intervals_cover_both_readings(tmp_path):
    X, y, subjects = with_views(*clouds([7, 5], 0, 1), [20, 20])
    with pytest.warns(UserWarning, match="from 12 subjects.*cover both.*groups="):
        model = tm.TailMarginClassifier().fit(X, y)
    found = model.estimated_errors_
    by_subject, by_row = (
        tm.TailMarginClassifier().fit(X, y, groups=each).estimated_errors_ for each in (subjects, range(240))
    )
    assert found.balanced_error == pytest.approx(by_subject.balanced_error, abs=0.1)
    low, high = found.band("balanced_error")
    assert (
        low
        < by_row.balanced_error + 0.02
        < 0.1
        < by_subject.band("balanced_error")[0]
        < by_subject.balanced_error
        < high
    )
    model.save(tmp_path / "m")
    assert tm.load(tmp_path / "m").errors.interval == pytest.approx(found.interval)


def visits(seed, counts, sizes, columns, noise):
    """Subjects with as many rows as `sizes` says in turn, shuffled, with their labels and subjects."""
    rng = np.random.default_rng(seed)
    y = np.repeat(range(len(counts)), counts)
    centres = rng.normal(size=(len(y), columns)) + 1.5 * np.eye(columns)[y]
    subjects = rng.permutation(np.repeat(range(len(y)), np.resize(sizes, len(y))))
    return centres[subjects] + noise * rng.normal(size=(len(subjects), columns)), y[subjects], subjects


@pytest.mark.parametrize(
    ("counts", "sizes", "columns", "noise"),
    [
        ([25, 6], [100], 8, 0.2),
        ([30, 12, 3], [4, 15, 60], 30, 0.6),
        ([40, 8], [10, 20], 7, 0.35),
        ([600, 20], [13], 20, 0.3),
    ],
    ids=str,
)
def test_the_subjects_that_were_made_are_found_beside_a_category(counts, sizes, columns, noise):
    X, y, subjects = visits(0, counts, sizes, columns, noise)
    category = np.eye(4)[np.random.default_rng(0).integers(4, size=len(y))]
    grouping = find_grouping(np.hstack([X, category]), y, None)
    assert grouping.has_subjects and not grouping.in_doubt
    assert adjusted_rand_score(subjects, grouping.groups) > 0.85


@pytest.mark.parametrize("seed", range(5))
def test_a_column_along_which_tight_subjects_follow_each_other_is_no_clock(seed):
    grouping = find_grouping(*visits(seed, [10, 5], [60], 4, 0.08)[:2], None)
    assert grouping.has_subjects and grouping.clock is None


def test_silhouettes_are_scikit_learns():
    X = np.random.default_rng(0).normal(size=(50, 3))
    expected = [silhouette_score(X, AgglomerativeClustering(count).fit_predict(X)) for count in (2, 7, 30)]
    assert Tree(X).silhouettes([2, 7, 30]) == pytest.approx(expected)


@pytest.mark.parametrize("subtypes", [2, 3])
def test_a_few_subtypes_are_no_subjects(subtypes):
    X, y, _ = visits(0, [subtypes] * 3, [60], 10, 0.3)
    assert find_grouping(X, y, None).groups is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rows seem")
@pytest.mark.parametrize("model", [tm.TailMarginClassifier(), tm.TunedOffsetClassifier(SVC())])
def test_the_estimate_holds_for_new_subjects(model):
    new, truth, _ = visits(99, [500, 500], [1], 12, 0.45)
    held, misses = [], []
    for seed in range(10):
        estimate = model.fit(*visits(seed, [24, 10], [3, 10, 35], 12, 0.45)[:2]).estimated_errors_
        errors = class_errors(model, new, truth)
        held.append((estimate.interval[:, 0] < errors) & (errors < estimate.interval[:, 1]))
        misses.append(estimate.class_error - errors)
    assert np.mean(held) >= 0.8 and np.abs(np.mean(misses, axis=0)).max() < 0.15


def test_measurements_that_a_subject_keeps_give_it_away():
    X, y, subjects = visits(0, [50, 15], [8], 6, 3.0)
    own = np.random.default_rng(0).normal([50, 170], 10, (65, 2)).round(1)
    assert adjusted_rand_score(subjects, find_grouping(np.hstack([X, own[subjects] / 10]), y, None).groups) == 1


@pytest.mark.filterwarnings("ignore:Left out", "ignore:Column")
def test_a_column_of_ids_gives_subjects_only_if_each_has_one_label():
    X, y, subjects = visits(0, [30, 10], [6], 4, 3.0)
    frame = pd.DataFrame(X, columns=list("abcd"))
    ids = np.char.add("p", subjects.astype(str))
    by_numbers = make_pipeline(make_column_transformer(("passthrough", list("abcd"))), LogisticRegression())
    for model in (tm.TailMarginClassifier(), tm.TunedOffsetClassifier(by_numbers)):
        with pytest.warns(UserWarning, match="from 40 subjects"):
            model.fit(frame.assign(patient_id=ids), y)
    assert id_groups(Table.of(frame.assign(shop=ids, shop_id=ids[::-1])), y) is None


def test_natural_data_raises_no_alarm():
    sets = [load(return_X_y=True) for load in (load_iris, load_wine, load_digits, load_breast_cancer)]
    sets.append(make_classification(300, weights=[0.9], shuffle=False, random_state=0))
    rng = np.random.default_rng(0)
    for columns in (1, 2, 3, 10) * 5:
        y = np.repeat(range(3), [200, 30, 8])
        X = rng.normal(size=(len(y), columns)) + 5 * y[:, None]
        by_first_column = X[:, 0].argsort()
        sets += [(X, y), (X.round(1), y), (X[by_first_column], y[by_first_column])]
    alarms = [find_grouping(X, y, None) for X, y in sets]
    assert np.mean([each.groups is not None for each in alarms]) <= 0.05
    assert all(each.groups is None for each in alarms[:5])


def customers(seed):
    """A table of 400 independent rows with three categories and a number, one-hot encoded, and its labels."""
    rng = np.random.default_rng(seed)
    y = (rng.random(400) < 0.15).astype(int)
    categories = [np.eye(levels)[rng.integers(levels, size=400)] for levels in (6, 5, 3)]
    return np.column_stack([*categories, 0.1 * (rng.normal(size=400) + y)]), y


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_share_their_categories_by_chance_are_no_near_copies(seed):
    X, y = customers(seed)
    assert find_grouping(X, y, None).groups is None

    rng = np.random.default_rng(seed)
    X = np.column_stack([X, 0.1 * rng.normal(size=(400, 3))])
    rows = np.r_[:400, np.tile(np.flatnonzero(y), 3)]
    views = X[rows]
    views[:, -4:] += 0.002 * rng.normal(size=(len(rows), 4))
    firsts = find_near_copies(views, y[rows])
    assert (firsts == firsts[rows]).mean() > 0.98 and (firsts[:400] == np.arange(400))[y == 0].all()


def test_shuffling_keeps_each_classs_values_and_each_category_whole():
    X, y = customers(0)
    shuffled = with_independent_columns(X, y)
    assert (np.sort(shuffled[y == 1], axis=0) == np.sort(X[y == 1], axis=0)).all()
    assert (np.add.reduceat(shuffled[:, :14], [0, 6, 11], axis=1) == 1).all()
    assert len(np.unique(np.vstack([X, shuffled]), axis=0)) > 750


def test_a_table_that_is_sorted_by_two_keys_is_not_in_time_order():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1], [370, 30])
    X = np.column_stack([rng.integers(2, size=400), rng.normal(size=400)])
    assert find_grouping(X[np.lexsort((X[:, 1], X[:, 0], y))], y, None).groups is None


def test_copies_are_found_although_some_have_another_label():
    X, y = clouds([200, 40], 0, 1)
    labels = np.r_[y, np.where(np.arange(240) % 10, y, 1 - y)]
    copies = find_first_copies(np.vstack([X, X]), labels)[240:]
    assert (copies == np.where(labels[240:] == y, np.arange(240), np.arange(240, 480))).all()


def test_a_common_row_joins_no_groups_and_a_copied_group_joins_its_original():
    groups = np.repeat(range(6), 4)
    first_copies = np.where(np.arange(24) % 4, np.arange(24), 0)
    first_copies[20:] = first_copies[4:8]
    first_copies[23] = 23
    merged = merge_groups_with_copies(groups, first_copies)
    assert (merged == merged[first_copies]).all()
    assert merged[23] == merged[5] and len(set(merged[5:20:4])) == 4


def test_copies_that_are_dealt_over_the_given_groups_do_not_vouch_for_each_other():
    X, y = clouds([200, 10], 0, 0)
    rows = np.r_[:210, np.tile(range(200, 210), 5)]
    model = tm.TunedOffsetClassifier(KNeighborsClassifier(3)).fit(X[rows], y[rows], groups=np.arange(260) % 19)
    assert model.estimated_errors_.balanced_error > 0.35


def test_meters_that_mostly_rise_are_in_time_order():
    X = np.random.default_rng(0).normal(1, 0.5, (400, 5)).cumsum(axis=0)
    assert find_grouping(X, (np.arange(400) // 20 % 4 == 0).astype(int), None).stretches


@pytest.mark.parametrize("model", [tm.TailMarginClassifier(), tm.TunedOffsetClassifier(LogisticRegression())])
def test_a_class_in_one_group_is_named(model):
    X, y = clouds([40, 12], 0, 2)
    with pytest.warns(UserWarning, match="labelled 1 lie in one group"):
        model.fit(X, y, groups=np.where(y, 99, np.arange(52) % 8))
    assert model.estimated_errors_.interval[1].tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:The rows labelled")
def test_a_forecast_knows_nothing_of_a_class_in_one_group():
    X, y = clouds([40, 12], 0, 2)
    forecast = tm.forecast_errors(X, y, counts=[40, 12], groups=np.where(y, 99, np.arange(52) % 8))
    assert forecast.interval[1].tolist() == [0, 1]


def test_a_group_that_outweighs_the_others_makes_them_count_for_less():
    groups = np.repeat(range(16), [5] * 8 + [20, 20, 1, 1, 1, 1, 1, 1])
    y = (groups >= 8).astype(int)
    held_out = held_out_from_folds(np.zeros((86, 2)), y, groups % 4, groups, np.arange(86))
    assert held_out.independent.tolist() == [8, round(46**2 / 806)]


def test_a_class_with_one_subject_is_a_group_too():
    subjects = ["ok/scans/a", "ok/scans/b", "ill/scans/a"]
    paths = np.array([f"root/{subject}/{index}.png" for subject in subjects for index in range(2)], dtype=object)
    images = Examples.of(Images(paths), np.repeat([0, 1], [4, 2]), [0, 1])
    assert folder_groups(images, "folder", FLAGS).tolist() == [0, 0, 1, 1, 0, 0]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=8, max_size=40), st.floats(0.1, 0.9))
def test_groups_that_span_classes_leave_every_class_something_to_train_on(rows, share):
    labels, groups = (np.unique(each, return_inverse=True)[1] for each in np.transpose(rows))
    wanted = np.minimum(np.rint(share * np.bincount(labels)), np.bincount(labels) - 1)
    assert set(labels[~drawn_groups(labels, groups, wanted)]) == set(labels)


def test_rows_in_time_order_are_held_out_in_stretches():
    def band_holds(model, X, y):
        low, high = model.estimated_errors_.band("balanced_error")
        return low < class_errors(model, X, y).mean() < high

    held = []
    for seed in range(5):
        X, y = readings(6000, seed)
        with pytest.warns(UserWarning, match="time order"):
            model = tm.TailMarginClassifier().fit(X[:900], y[:900])
        overruled = tm.TailMarginClassifier().fit(X[:900], y[:900], groups=range(900))
        held.append([band_holds(each, X[900:], y[900:]) for each in (model, overruled)])
    found, ignored = np.sum(held, axis=0)
    assert found >= 4 and ignored == 0


def test_a_column_of_dates_gives_the_order_and_no_fault_is_parted():
    X, y = readings(900, 0, memory=0)
    hours = np.random.default_rng(0).permutation(900)
    groups = find_grouping(X[hours], y[hours], None, times=hours).groups[hours.argsort()]
    assert (np.diff(groups) >= 0).all() and not np.diff(groups)[(y[1:] == 1) & (y[:-1] == 1)].any()

    frame = pd.DataFrame(X, columns=list("abcd")).assign(time=pd.date_range("2024-01-01", periods=900, freq="h"))
    with pytest.warns(UserWarning, match="time order"):
        tm.TailMarginClassifier().fit(frame.iloc[hours], y[hours])
    with warnings.catch_warnings(action="error"):  # labels that do not come in runs
        tm.TailMarginClassifier().fit(frame, y[hours])


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_time_stamp_gives_the_order_and_is_not_used(is_shuffled):
    X, y = readings(900, 0, memory=0)
    rng = np.random.default_rng(0)
    X = np.column_stack([X, 1.7e9 + rng.exponential(60, 900).cumsum()])
    rows = rng.permutation(900) if is_shuffled else np.arange(900)
    assert find_grouping(scale(X[rows] - X[0]), y[rows], None).clock.tolist() == [False] * 4 + [True]
    with pytest.warns(UserWarning, match="time order"):
        model = tm.TailMarginClassifier().fit(X[rows], y[rows])
    assert (model.predict(X + np.r_[0, 0, 0, 0, 1e5]) == model.predict(X)).all()
    assert model.estimated_errors_.balanced_error == pytest.approx(norm.cdf(-0.5), abs=0.1)


def test_of_a_date_only_the_time_and_the_month_are_the_clock():
    X, y = readings(900, 0, memory=0)
    dates = pd.date_range("2024-01-01", periods=900, freq="17h")
    days = (dates - pd.Timestamp(0)).total_seconds().to_numpy() / 86400
    X = scale(np.column_stack([days, dates.month, dates.day_of_week, dates.hour, X]))
    assert np.flatnonzero(find_grouping(X, y, None, times=days).clock).tolist() == [0, 1]


@pytest.mark.parametrize("law", ["normal", "uniform", "exponential"])
@pytest.mark.parametrize("blur", [0, 0.1])
def test_a_measurement_that_sorts_the_table_and_parts_the_classes_is_no_clock(law, blur):
    rng = np.random.default_rng(0)
    size = scale(np.sort(getattr(rng, law)(size=1000)))
    X = np.column_stack([size, size + 0.3 * rng.normal(size=1000), rng.normal(size=(1000, 3))])
    blurred = size + blur * rng.normal(size=1000)
    for y in (blurred > 1, np.abs(blurred - 0.3) > 1):
        grouping = find_grouping(X, y.astype(int), None)
        assert grouping.groups is None and grouping.clock is None


def test_drift_shows_beneath_noise_and_the_slower_it_is_the_less_is_known_of_later_rows():
    most_trials = []
    for memory in (0.9, 0.998):
        X, y = readings(1500, 0, memory)
        grouping = find_grouping(X + 0.4 * np.random.default_rng(0).normal(size=X.shape), y, None)
        assert grouping.stretches and not np.diff(grouping.groups)[(y[1:] == 1) & (y[:-1] == 1)].any()
        most_trials.append(grouping.most_trials)
    assert most_trials[0] > 50 and most_trials[1] < 5


def test_a_search_passes_groups_on_by_routing_and_without_it_they_are_found():
    X, y, subjects = with_views(*clouds([30, 9], 0, 2), [6, 6], blur=0.15)

    def estimate(model):
        search = GridSearchCV(model, {"kernel": ["rbf"]}, cv=StratifiedGroupKFold(3)).fit(X, y, groups=subjects)
        return search.best_estimator_.estimated_errors_.balanced_error

    with config_context(enable_metadata_routing=True), warnings.catch_warnings(action="error"):
        routed = estimate(tm.TailMarginClassifier().set_fit_request(groups=True))
    with pytest.warns(UserWarning, match="near copies"):
        assert estimate(tm.TailMarginClassifier()) == pytest.approx(routed, abs=0.1) and routed > 0.12


def test_offsets_around_another_classifier_find_near_copies_too():
    X, y, _ = with_views(*clouds([60, 10], 0, 2), [1, 4], blur=0.15)
    with pytest.warns(UserWarning, match="near copies"):
        found = tm.TunedOffsetClassifier(LogisticRegression()).fit(X, y).estimated_errors_
    overruled = tm.TunedOffsetClassifier(LogisticRegression()).fit(X, y, groups=range(100)).estimated_errors_
    assert found.balanced_error > 2 * overruled.balanced_error


@pytest.mark.parametrize("tuning", ["theory", "auto"])
def test_a_runs_prediction_holds_near_copies_out_together(tmp_path, tuning):
    X, y, _ = with_views(*clouds([60, 8], 0, 2), [1, 4])
    X_test, y_test = clouds([300, 300], 1, 2)
    np.savez(tmp_path / "f.npz", X_train=X, y_train=y, X_test=X_test, y_test=y_test)
    overrides = ["dataset=features", f"dataset.path={tmp_path}/f.npz", "solver=exact", f"loss.tuning={tuning}"]
    with pytest.warns(UserWarning, match="near copies.*dataset.group=none"):
        found = job(tmp_path / "found", *overrides)
    low, high = found["theory"]["interval"][1]
    assert low < found["test"]["class_error"][1] < high
    overruled = job(tmp_path / "none", *overrides, "dataset.group=none")
    assert overruled["theory"]["interval"][1][1] < overruled["test"]["class_error"][1]


def test_subfolders_are_groups_and_unless_asked_for_the_intervals_cover_both_readings(tmp_path, tiny_dino, capsys):
    root = image_folder(tmp_path / "scans", {"cat": 24, "dog": 12}, {}) / "train"
    fit = ["fit", str(root), "--encoder", str(tiny_dino), "--out", str(tmp_path / "m")]
    with pytest.raises(SystemExit, match="needs subfolders"):
        main([*fit, "--group", "folder"])
    for path in list(root.glob("*/*.png")):
        (subject := path.parent / "images" / f"{path.parent.name}{int(path.stem) // 4}").mkdir(
            parents=True, exist_ok=True
        )
        path.rename(subject / path.name)
    main(fit)
    assert "cover both" in capsys.readouterr().err
    assert tm.load(tmp_path / "m").held_out_.independent.tolist() == [6, 3]
    for group, independent in (("folder", [6, 3]), ("none", [24, 12])):
        main([*fit, "--group", group])
        assert "cover both" not in capsys.readouterr().err
        assert tm.load(tmp_path / "m").held_out_.independent.tolist() == independent
    with pytest.raises(SystemExit, match="--group patient names a column"):
        main([*fit, "--group", "patient"])

    job(tmp_path / "run", "dataset=folder", f"dataset.path={root}", "dataset.test_share=0.3", "dataset.group=folder")
    subjects = pd.Series(load(tmp_path / "run/train_indices.json")["files"]).str.rsplit("/", n=1).str[0]
    assert subjects.value_counts().tolist() == [4] * 6


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 6)), min_size=3, max_size=30), st.floats(0.1, 0.9))
def test_groups_are_drawn_whole_and_a_class_with_several_is_on_both_sides(made, share):
    classes, sizes = np.transpose(made)
    classes = np.unique(classes, return_inverse=True)[1]
    groups = np.repeat(range(len(made)), sizes)
    labels = classes[groups]
    is_drawn = drawn_groups(labels, groups, share * np.bincount(labels))
    assert not set(groups[is_drawn]) & set(groups[~is_drawn])
    assert set(labels[~is_drawn]) == set(labels)
    assert set(labels[is_drawn]) == set(np.flatnonzero(np.bincount(classes) > 1))


def test_fine_tuning_spares_whole_groups():
    groups = np.repeat(range(40), 3)
    spared = spared_rows((groups >= 30).astype(int), 0, groups)
    assert set(np.bincount(groups, spared)) == {0, 3}


@pytest.fixture
def repeats(tmp_path):
    """The overrides for a table in which each of 10 rare rows appears five times, each time with a new id."""
    X, y = clouds([80, 10], 0, 1)
    rows = np.r_[:90, np.tile(range(80, 90), 4)]
    frame = pd.DataFrame(X[rows]).add_prefix("x").assign(id=range(130), kind=y[rows], site=rows // 2)
    frame.to_csv(tmp_path / "t.csv", index=False)
    return ["dataset=table", f"dataset.path={tmp_path}/t.csv", "dataset.label=kind", "solver=exact"], rows


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(("option", "size"), [("dataset.ignore=[site]", 1), ("dataset.group=site", 2)])
def test_copies_and_groups_stay_on_one_side_of_a_runs_own_split(tmp_path, repeats, option, size):
    overrides, rows = repeats
    results = job(tmp_path / "run", *overrides, option)
    trained = np.isin(range(130), load(tmp_path / "run/train_indices.json")["indices"])
    assert not set(rows[trained] // size) & set(rows[~trained] // size) and results["counts"] == [64, 40]


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_run_that_split_copies_is_warned_and_scored_on_its_own_split(tmp_path, repeats):
    overrides, _ = repeats
    with pytest.warns(UserWarning, match="10 test examples repeat a training example.*'1' are too low"):
        results = job(tmp_path / "run", *overrides, "dataset.ignore=[site]", "dataset.group=none")
    # A run from before the key existed has the same split, and no key.
    path = tmp_path / "run/results.json"
    path.write_text(path.read_text().replace('"group": "none",', ""))
    assert "group" not in load(path)["config"]["dataset"] and evaluate(tmp_path / "run")["test"] == results["test"]


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_given_test_set_that_repeats_the_training_set_is_pointed_out(tmp_path, repeats):
    overrides, _ = repeats
    pd.read_csv(tmp_path / "t.csv")[70:90].assign(id=range(500, 520)).to_csv(tmp_path / "test.csv", index=False)
    with pytest.warns(UserWarning, match="20 test examples repeat a training example"):
        job(tmp_path / "run", *overrides, f"dataset.test_path={tmp_path}/test.csv")


@pytest.mark.parametrize("seed", range(4))
def test_the_lumps_of_a_skewed_class_are_no_subjects(seed):
    rng = np.random.default_rng(seed)
    y = np.repeat([0, 1], [400, 150])
    lumps = 1.3 * rng.normal(size=(5, 6))
    assert (
        find_grouping(lumps[rng.integers(5, size=550)] + rng.normal(size=(550, 6)) + y[:, None], y, None).groups is None
    )
