"""`tailmargin fit` and `tailmargin predict`, on files as people save them."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import tailmargin as tm
from tailmargin import TailMarginClassifier
from tailmargin.cli import main

LABELS = np.repeat(["None", "NA", "01", "thé"], [20, 10, 6, 4])
X = (np.random.default_rng(0).normal(size=(40, 3)) + 2 * np.unique(LABELS, return_inverse=True)[1][:, None]).round(
    2
) * [1, 1000, 1]
FRAME = pd.DataFrame({"größe": X[:, 0], "kind": LABELS, "net income": X[:, 1].round(), "z": X[:, 2]})
CLEAN = FRAME.to_csv(index=False)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clean.csv").write_text(CLEAN, encoding="utf-8")


def fit(table="clean.csv", *options, out="model"):
    main(["fit", table, "--label", "kind", "--out", out, *options])
    return dict(np.load(out, allow_pickle=False))


def predict(capsys, table, model="model"):
    capsys.readouterr()
    main(["predict", model, table])
    return [row[0] for row in csv.reader(capsys.readouterr().out.splitlines())]


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


SAVED = {
    "bom.csv": text(CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
    "western.csv": text(CLEAN, "cp1252"),
    "unicode.txt": text(CLEAN.replace(",", "\t"), "utf-16"),
    "tabs.tsv": text(CLEAN.replace(",", "\t")),
    "german.csv": text(FRAME.to_csv(index=False, sep=";", decimal=",")),
    "quoted commas.csv": text(FRAME.to_csv(index=False, decimal=",")),
    "title.csv": text("Survey, spring\n\n" + CLEAN.replace("\n", "\n,,,\n", 3) + "\n\n"),
    "spaces.csv": text(CLEAN.replace(",", " , ")),
    "index.csv": FRAME.to_csv,
    "two indexes.csv": FRAME.set_index([np.arange(40), np.arange(40)]).to_csv,
    "bytes.parquet": FRAME.assign(kind=[label.encode() for label in LABELS]).to_parquet,
    "book.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "table.parquet": FRAME.to_parquet,
    "columns.npz": lambda path: np.savez(path, **{name: np.array(FRAME[name].tolist()) for name in FRAME}),
}


@pytest.mark.filterwarnings("ignore:.*(Windows-1252|has no name|empty rows)")
@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, capsys, name):
    SAVED[name](tmp_path / name)
    other, clean = fit(name, out="other"), fit()
    del other["reader"], clean["reader"]  # which says how the file was written
    np.testing.assert_equal(other, clean)
    assert tm.load("other").reader.columns.all == tm.load("model").reader.columns.all
    assert predict(capsys, name) == predict(capsys, "clean.csv")


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_predict_is_the_estimator_and_matches_columns_by_name(capsys, kernel):
    assert fit("clean.csv", "--kernel", kernel)["format_version"] == 5
    assert "expected error" in capsys.readouterr().out
    FRAME[["z", "net income", "größe"]].assign(note="x").to_csv("new.csv", index=False)
    rows = FRAME.drop(columns="kind")
    expected = TailMarginClassifier(kernel=kernel).fit(rows, LABELS).predict(rows)
    assert predict(capsys, "new.csv") == ["kind", *expected] and set(expected) == set(LABELS)


def test_a_matrix_in_an_npz_file(capsys):
    np.savez("m.npz", X=X, y=LABELS)
    np.savez("wide.npz", X=np.hstack([X, X]))
    main(["fit", "m.npz", "--out", "model"])
    assert np.mean(predict(capsys, "m.npz")[1:] == LABELS) > 0.8
    with pytest.raises(SystemExit, match="has 6 features"):
        predict(capsys, "wide.npz")


def test_class_names_in_an_npz_file(capsys):
    names, y = np.unique(LABELS, return_inverse=True)
    np.savez("m.npz", X=X, y=y, class_names=np.char.encode(names, "utf-8"))
    with pytest.raises(SystemExit, match="--ignore needs named columns"):
        main(["fit", "m.npz", "--out", "model", "--ignore", "x0"])
    main(["fit", "m.npz", "--out", "model"])
    assert set(predict(capsys, "m.npz")[1:]) == set(LABELS)


def test_rows_that_get_no_prediction_are_pointed_out(tmp_path, capsys):
    fit()
    lines = FRAME.assign(note="x").to_csv(index=False).splitlines()
    quoted = [*lines[:2], lines[2][:-1] + '"5 inch', lines[3] + '"', *lines[4:]]
    for content, named in (([*lines[:3], ",,,,", *lines[4:]], "from row 4"), (quoted, "rows 3 to 4 are read as one")):
        (tmp_path / "new.csv").write_text("\n".join(content), encoding="utf-8")
        capsys.readouterr()
        main(["predict", "model", "new.csv"])
        printed = capsys.readouterr()
        assert named in printed.err and len(printed.out.splitlines()) == 40


def test_a_formula_stays_text(capsys):
    FRAME.replace({"NA": "=1+1", "01": "-1"}).to_csv("f.csv", index=False)
    fit("f.csv")
    assert {"'=1+1", "-1"} <= set(predict(capsys, "f.csv"))


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("", "is empty"),
        ("a,kind\n", "no rows"),
        ("a,kind\n1,x\n2,x\n", "only one class"),
        ("a,b,kind\n1,2,x\n\n2,inf,y\n", "row 4, column 'b': 'inf'"),
        ("a,kind\n1,x\nlots,y\n3,y\n", "row 3, column 'a': 'lots'"),
        ("a,kind\n1,\n2,\n", "'kind' of bad.csv is empty"),
        ("a,kind\n01/02/2024,x\n03/04/2024,y\n", "--dates"),
        ("a,kind\n2024-01-02,x\n2024-02-30,y\n", "row 3, column 'a'"),
        ("a,knid\n1,x\n2,y\n", "'knid'"),
        ("a,a,kind\n1,1,x\n2,1,y\n", "2 columns named 'a'"),
        ("a;kind\n1.234;x\n987;y\n", "--decimal"),
        ('a,kind\n1,x\n2,y\n3,"y\n4,x\n', "row 4 has a quotation mark"),
        ("a;kind\n1,234;x\n2,345;y\n", "--decimal"),
        ("a,kind\n" + "".join(f"{i},{i}\n" for i in range(30)), "looks like an id"),
    ],
)
def test_a_failed_fit_names_the_cause_and_leaves_the_model(tmp_path, content, named):
    (tmp_path / "model").write_text("earlier")
    (tmp_path / "bad.csv").write_text(content)
    with pytest.raises(SystemExit, match=named):
        fit("bad.csv", "--force")
    assert (tmp_path / "model").read_text() == "earlier"


def test_mixed_encodings_are_refused(tmp_path):
    (tmp_path / "mixed.csv").write_bytes(CLEAN.encode().replace("é".encode(), b"\xe9", 1))
    with pytest.raises(SystemExit, match="line 38"):
        fit("mixed.csv")


@pytest.mark.parametrize("typo", ["none", "None."])
def test_labels_that_look_alike_are_pointed_out(tmp_path, capsys, typo):
    (tmp_path / "typo.csv").write_text(CLEAN.replace("None", typo, 1), encoding="utf-8")
    assert len(fit("typo.csv")["classes"]) == 5 and "look like one label" in capsys.readouterr().err


def test_a_terminal_without_accents(monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii", write_through=True))
    fit()
    assert rb"th\xe9" in printed.getvalue()


def test_the_table_is_never_overwritten():
    with pytest.raises(SystemExit, match="the table itself"):
        fit(out="./clean.csv")


def test_damaged_and_newer_models(tmp_path, capsys):
    arrays = fit()
    (tmp_path / "cut.npz").write_bytes((tmp_path / "model").read_bytes()[:900])
    np.savez("short.npz", **{**arrays, "weights": arrays["weights"][1:]})
    np.savez("newer.npz", **{**arrays, "format_version": 6})
    for name, named in (
        ("cut.npz", "truncated"),
        ("short.npz", "damaged"),
        ("newer.npz", "Upgrade"),
        ("clean.csv", "model comes first"),
    ):
        with pytest.raises(SystemExit, match=named):
            predict(capsys, "clean.csv", name)
