"""Wrong and stray labels: what they cost, what is said of them, and the audit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import clouds, image_folder, job, load, printed_rows, read_csv, tickets
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import softmax
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.datasets.draws import with_wrong_labels
from tailmargin.estimators import tuned_offsets
from tailmargin.flaws.strays import find_strays
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.held_out.wrong_labels import LabelNoise, _Mixture  # noqa: PLC2701
from tailmargin.launch.python import evaluate

COUNTS = [120, 80, 50, 30, 15, 8]


def class_errors(model, signal):
    X, y = clouds([300] * len(COUNTS), 99, signal)
    return np.bincount(y, model.predict(X) != y) / 300


@given(st.lists(st.integers(1, 50), min_size=2, max_size=6), st.floats(0, 0.4), st.integers(0, 99))
def test_label_noise_changes_that_share_and_no_class_vanishes(counts, share, seed):
    y = np.repeat(range(len(counts)), counts)
    noisy = with_wrong_labels(y, share, seed)
    assert (noisy != y).sum() == min(round(share * len(y)), len(y) - len(counts))
    assert set(noisy[noisy == y]) == set(y)


@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_suspicion_is_the_posterior_of_a_known_model(rate):
    rng = np.random.default_rng(0)
    shares = np.array([0.6, 0.25, 0.1, 0.05])
    true = rng.choice(4, 6000, p=shares)
    scores = rng.normal(size=(6000, 4)) + 3 * np.eye(4)[true]
    labels = np.where(rng.random(6000) < rate, rng.integers(4, size=6000), true)
    own = softmax(3 * scores + np.log(shares), axis=1)[np.arange(6000), labels]
    posterior = rate / 4 * (1 - own) / ((1 - rate) * own + rate / 4)
    noise = LabelNoise.of(HeldOutScores.of(scores, labels))
    assert np.abs(noise.suspicion - posterior).mean() < 0.01 and noise.is_common == (rate > 0)


def test_one_wrong_row_hardly_moves_a_small_classs_offset():
    rng = np.random.default_rng(0)
    y = np.repeat(range(3), [200, 100, 6])
    scores = rng.normal(size=(len(y), 3)) + 8 * np.eye(3)[y]
    clean, spoilt = (Assessment(HeldOutScores.of(scores, each), "worst_class_error") for each in (y, np.r_[2, y[1:]]))
    assert spoilt.noise.flagged.nonzero()[0].tolist() == [0]
    assert spoilt.offsets == pytest.approx(clean.offsets, abs=0.3)  # where the classes are 8 apart


def test_wrong_labels_cost_no_more_than_they_cost_a_probe_and_are_pointed_out():
    ours, probes = [], []
    for seed in range(3):
        X, y = clouds(COUNTS, seed, 5)
        noisy = with_wrong_labels(y, 0.1, seed)
        with pytest.warns(UserWarning, match=r"About (\d|1[0-2])% of the labels look wrong.*counts them as errors"):
            model = tm.TailMarginClassifier().fit(X, noisy)
        assert model.estimated_errors_.balanced_error > 0.1
        ours.append(class_errors(model, 5).mean())
        tried = (LogisticRegression(C=C, class_weight="balanced").fit(X, noisy) for C in (0.001, 0.01, 0.1))
        probes.append(min(class_errors(probe, 5).mean() for probe in tried))
    assert np.mean(ours) < np.mean(probes) + 0.005  # though the probe is tuned on the test set


@pytest.mark.parametrize("signal", [1, 3, 6])
@pytest.mark.filterwarnings("error")
def test_clean_data_raises_no_alarm_however_hard_it_is(signal):
    for seed in range(4):
        assert tm.TailMarginClassifier().fit(*clouds(COUNTS, seed, signal)).estimated_errors_.balanced_error < 0.8


def test_the_audit_ranks_wrong_labels_first_and_spares_small_classes():
    X, y = clouds(COUNTS, 0, 6)
    names = np.array(["10", "9", "b", "a", "2", "c"])
    noisy = with_wrong_labels(y, 0.08, 0)
    wrong = noisy != y
    audit = tm.audit_labels(X, names[noisy])
    assert list(audit) == ["suspicion", "suggested", "flagged"] and audit.suspicion.between(0, 1).all()
    assert average_precision_score(wrong, audit.suspicion) > 0.95
    assert audit.flagged[wrong].mean() > 0.7 and not audit.flagged[~wrong & (y == 5)].any()
    assert (audit.suggested == names[y]).mean() > 0.97 and (audit.suggested == names[y])[wrong].mean() > 0.8


@pytest.mark.parametrize("wrong", [4, 7])
def test_a_rare_class_that_has_collected_another_classs_rows_is_cleaned(wrong):
    found = []
    for seed in range(6):
        X, y = clouds([120, 80, 50, 10], seed, 7)
        noisy = np.where(np.arange(len(y)) < wrong, 3, y)
        flagged = tm.audit_labels(X, noisy).flagged
        found.append(flagged[:wrong].mean())
        assert flagged[wrong:].sum() <= 1
    assert np.mean(found) > 0.7


def test_the_mixtures_gradient_is_that_of_its_cost():
    scores, y = clouds([30, 20, 10], 0, 2, columns=3)
    mixture = _Mixture(scores.T, y, np.ones(60), np.log([30, 20, 10]), np.array([False, True, True]))
    start = np.random.default_rng(0).normal(size=9)
    assert mixture.cost(start)[1] == pytest.approx(approx_fprime(start, lambda at: mixture.cost(at)[0]), abs=1e-4)


@pytest.mark.parametrize(
    "wrapped",
    [DecisionTreeClassifier(random_state=0), ExtraTreesClassifier(10, random_state=0), KNeighborsClassifier(3)],
)
def test_a_wrapped_classifiers_own_mistakes_are_no_wrong_labels(wrapped, monkeypatch):
    distrusted = []
    fit_temperature = tuned_offsets.fit_temperature

    def spy(held_out, offsets):
        distrusted.append(np.zeros(len(held_out.labels), bool) if held_out.trust is None else held_out.trust < 0.5)
        return fit_temperature(held_out, offsets)

    monkeypatch.setattr(tuned_offsets, "fit_temperature", spy)
    with warnings.catch_warnings(action="error"):
        tm.TunedOffsetClassifier(wrapped).fit(*clouds([1500, 200, 40], 0, 2.5, columns=5))
    X, y = clouds([300, 200, 100], 0, 5, columns=5)
    noisy = with_wrong_labels(y, 0.05, 0)
    with pytest.warns(UserWarning, match="About [3-6]% of the labels look wrong"):
        tm.TunedOffsetClassifier(wrapped).fit(X, noisy)
    assert distrusted[0].mean() < 0.005
    assert distrusted[1][noisy != y].mean() > 0.7 and distrusted[1][noisy == y].mean() < 0.01


@pytest.mark.filterwarnings("error")
def test_a_tree_on_texts_raises_no_doubt_of_right_labels():
    X, y = clouds([300, 100, 40], 0, 2.5, columns=3)
    numbers = FunctionTransformer(lambda texts: np.array([text.split() for text in texts], dtype=float))
    pipeline = make_pipeline(numbers, DecisionTreeClassifier(random_state=0))
    tm.TunedOffsetClassifier(pipeline).fit([" ".join(map(str, row)) for row in X], y)


def test_the_audit_keeps_every_row_in_its_place():
    X, y = clouds([40, 30, 20], 0, 8)
    labels = pd.Series(["a", "b", "c"], dtype=object)[y].to_numpy(copy=True)
    labels[[3, 7]] = "c", None
    rows = np.r_[:90, 3]
    frame = pd.DataFrame(X[rows], index=[f"id{row}" for row in range(91)])
    with pytest.warns(UserWarning, match="no label"):
        audit = tm.audit_labels(frame, labels[rows])
    assert audit.index.equals(frame.index) and audit.index[audit.flagged].tolist() == ["id3", "id90"]
    assert audit.suggested["id90"] == "a" and audit.loc["id7"].isna().tolist() == [True, True, False]


def test_the_audit_command_on_a_table(tmp_path, capsys):
    X, y = clouds([40, 30, 20], 0, 8)
    frame = pd.DataFrame(X).add_prefix("x").assign(kind=np.array(["a", "b", "c"])[y])
    frame.loc[5, "kind"] = "b"
    pd.concat([frame, frame.loc[[60]]]).to_csv(source := tmp_path / "t.csv", index=False)
    before = source.read_bytes()
    header, *rows = printed_rows(capsys, "audit", source, "--label", "kind")
    assert header == ["row", "label", "suggested", "suspicion", "flagged", "copy_of", "leak"] and len(rows) == 91
    assert rows[0][:3] == ["7", "b", "a"] and [row[4] for row in rows].count("True") == 1
    assert {row[0]: row[5] for row in rows if row[5]} == {"92": "62"}

    main(["audit", str(source), "--label", "kind", "--out", str(tmp_path / "new/audit.csv")])
    assert [list(row.values()) for row in read_csv(tmp_path / "new/audit.csv")] == rows
    with pytest.raises(SystemExit, match="the table itself"):
        main(["audit", str(source), "--label", "kind", "--out", str(source)])
    assert source.read_bytes() == before


def test_the_audit_command_names_files_and_shows_texts(tmp_path, capsys, tiny_dino, tiny_bert):
    root = image_folder(tmp_path / "images", {"cat": 25, "dog": 20}, {}) / "train"
    (root / "cat/0.png").rename(root / "dog/misfiled.png")
    header, first, *_ = printed_rows(capsys, "audit", root, "--encoder", tiny_dino)
    assert header[0] == "file" and first[0].endswith("misfiled.png") and first[1:3] == ["dog", "cat"]

    frame = tickets([20, 15, 10])
    frame.assign(body=frame.topic + ": " + frame.body).to_csv(source := tmp_path / "t.csv", index=False)
    header, first, *_ = printed_rows(
        capsys, "audit", source, "--label", "topic", "--text", "body", "--encoder", tiny_bert
    )
    assert header[-2:] == ["leak", "text"] and first[-2] == "text" and first[-1].startswith(first[1])


def test_label_noise_in_a_run(tmp_path):
    overrides = ["dataset=digits", "solver=exact", "backbone.ridge=0.3"]
    clean = job(tmp_path / "clean", *overrides)
    noisy = job(tmp_path / "noisy", *overrides, "dataset.label_noise=0.2")
    before, after = (load(tmp_path / name / "train_indices.json") for name in ("clean", "noisy"))
    true = dict(zip(before["indices"], before["labels"]))
    changed = [true[index] != label for index, label in zip(after["indices"], after["labels"])]
    assert sum(changed) == round(0.2 * len(true)) and noisy["counts"] == np.bincount(after["labels"]).tolist()
    assert noisy["test"]["balanced_error"] > clean["test"]["balanced_error"]
    assert evaluate(tmp_path / "noisy")["test"] == noisy["test"]
    assert "dataset.label_noise" in job(tmp_path / "bad", *overrides, "dataset.label_noise=1", succeeds=False)


def test_a_label_used_once_is_named_and_does_little_harm():
    harms = []
    for seed in range(3):
        X, y = clouds(COUNTS, seed, 4)
        with pytest.warns(UserWarning, match="Stray labels: 99 is used once") as seen:
            with_stray = tm.TailMarginClassifier().fit(X, np.r_[99, y[1:]])
        assert len(seen) == 1 and 99 in with_stray.classes_
        harms.append(class_errors(with_stray, 4).max() - class_errors(tm.TailMarginClassifier().fit(X, y), 4).max())
    assert np.abs(harms).mean() < 0.04


@pytest.mark.parametrize(
    ("counts", "strays"),
    [
        ({"card_arrival": 80, "refund": 30, "Card arrival": 3}, ["Card arrival"]),
        ({"a": 80, "b": 30, "a#b": 4, "b, a": 2}, ["a#b", "b, a"]),
        ({"a": 80, "b": 30, "a#b": 25, "I/O": 4}, []),
        ({"A": 80, "A+": 30, "A-": 4, "1": 20, "-1": 3}, []),
        ({"a": 9, "b": 4, "c": 2, "d": 1}, []),
        ({"a": 300, "b": 1}, []),
    ],
)
def test_which_labels_are_strays(counts, strays):
    names = np.array(list(counts))
    assert names[find_strays(names, np.array(list(counts.values())), "worst_class_error").mask].tolist() == strays


def test_stray_labels_can_be_left_out(tmp_path, capsys):
    X, y = clouds([40, 30], 0, 4)
    frame = pd.DataFrame(X).add_prefix("x").assign(kind=["a#b", *np.array(["a", "b"])[y[1:]]])
    frame.to_csv(tmp_path / "t.csv", index=False)
    fit = ["fit", str(tmp_path / "t.csv"), "--label", "kind", "--out", str(tmp_path / "m")]
    main(fit)
    assert re.search("'a#b' joins several labels.*--drop-label", capsys.readouterr().err)
    with warnings.catch_warnings(action="error"):
        main([*fit, "--drop-label", "a#b"])
    main([*fit, "--drop-label", "a#b", "--keep-examples"])
    model = tm.load(tmp_path / "m")
    assert model.classes_.tolist() == ["a", "b"] and model.held_out_.places.tolist() == list(range(3, 72))
    for labels, message in ((["z"], "which no example has"), (["a", "b"], "fewer than two")):
        with pytest.raises(SystemExit, match=message):
            main([*fit, "--drop-label", *labels])


def test_typos_are_strays_even_where_they_outnumber_the_classes():
    names = np.array(["no", "yes", "yse", "n0", "noo"])
    assert find_strays(names, np.array([100, 100, 1, 1, 1]), "worst_class_error").mask.tolist() == [0, 0, 1, 1, 1]


@pytest.mark.filterwarnings("error")
def test_a_rare_class_that_hides_partly_in_the_only_other_has_no_wrong_labels():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1], [900, 300])
    X = rng.normal(size=(1200, 3)) + 6 * (np.arange(1200) >= 1020)[:, None]
    assert tm.audit_labels(X, y)["flagged"].mean() < 0.02
