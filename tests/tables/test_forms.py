"""One table in every form that people have it in, and rows that do not depend on each other."""

import datetime as dt
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import job, printed_rows
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import tailmargin as tm
from tailmargin.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = {"share": "number", "code": "category", "seen": "date", "wait": "duration", "paid": "boolean", "n": "number"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def generated(seed, gaps, lettered, timed, rows=60):
    """Columns of Python's own values, each with some signal, and None for a gap."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(rows) % 3 == 0)
    codes = ["00501", "01234", "10001", "V9021" if lettered else "90210"]
    start = dt.datetime(2023, 12, 1)
    columns = {
        "share": [round(value, 3) for value in (rng.uniform(-0.2, 0.8, rows) + 0.3 * y).tolist()],
        "code": [codes[index] for index in (rng.integers(0, 3, rows) + y)],
        "seen": [
            start + dt.timedelta(int(rng.integers(90)) + 20 * int(k), timed * int(rng.integers(86400))) for k in y
        ],
        "wait": [dt.timedelta(seconds=int(rng.integers(200_000)) + 50_000 * int(k)) for k in y],
        "paid": (rng.random(rows) < 0.3 + 0.3 * y).tolist(),
        "n": (rng.integers(0, 9, rows) + 2 * y).tolist(),
    }
    for name in gaps:
        for row in rng.choice(rows, 6, replace=False):
            columns[name][row] = None
    return {**columns, "y": np.where(y, "rare", "usual").tolist()}


def as_pandas(columns):
    return pd.DataFrame(columns)


def as_csv(columns, name):
    shares = [value if value is None else f"{Decimal(str(value)) * 100}%" for value in columns["share"]]
    as_pandas(columns | {"share": shares}).to_csv(f"{name}.csv", index=False)
    return f"{name}.csv"


def as_workbook(columns, name):
    book = Workbook()
    book.active.append(list(columns))
    for row in zip(*columns.values()):
        book.active.append(row)
    for share, code in book.active.iter_rows(min_row=2, max_col=2):
        share.number_format = "0.0%"
        if code.value is not None and code.value.isdigit():
            code.value, code.number_format = int(code.value), "00000"
    book.save(f"{name}.xlsx")
    return f"{name}.xlsx"


def written(write, suffix):
    def form(columns, name):
        write(columns, name + suffix)
        return name + suffix

    return form


FORMS = {
    "csv": as_csv,
    "excel": as_workbook,
    "excel of pandas": written(lambda columns, path: as_pandas(columns).to_excel(path, index=False), ".pandas.xlsx"),
    "parquet": written(lambda columns, path: pl.DataFrame(columns).write_parquet(path), ".parquet"),
    "json lines": written(
        lambda columns, path: as_pandas(columns).to_json(path, orient="records", lines=True, date_format="iso"),
        ".jsonl",
    ),
    "json lines of polars": written(lambda columns, path: pl.DataFrame(columns).write_ndjson(path), ".ndjson"),
    "pandas": lambda columns, name: as_pandas(columns),
    "polars": lambda columns, name: pl.DataFrame(columns),
    "arrow": lambda columns, name: pa.table(columns),
}


def fitted(form, columns):
    """The path of the model that the command fits on a file, or the estimator on a frame."""
    data = FORMS[form](columns, "train")
    if isinstance(data, str):
        main(["fit", data, "--label", "y", "--out", "model"])
    else:
        X = FORMS[form]({name: cells for name, cells in columns.items() if name != "y"}, "train")
        tm.TailMarginClassifier().fit(X, data["y"]).save("model")
    return "model"


def chances(capsys, model, data, *options):
    if not isinstance(data, str):
        return tm.load(model).predict_proba(data)[:, 0]
    return np.array(
        [float(row[1]) for row in printed_rows(capsys, "predict", model, data, "--probabilities", *options)[1:]]
    )


@pytest.mark.parametrize("fitted_form", FORMS)
@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6), st.sets(st.sampled_from(list(KINDS))), st.booleans(), st.booleans())
def test_every_form_gives_the_same_predictions(capsys, fitted_form, seed, gaps, lettered, timed):
    train, new = (generated(seed + side, sorted(gaps), lettered, timed) for side in range(2))
    expected = chances(capsys, fitted("pandas", train), as_pandas(new))
    assert {column.name: column.kind for column in tm.load("model").reader.columns.all} == KINDS
    assert np.ptp(expected) > 0.3
    model = fitted(fitted_form, train)
    for name, form in FORMS.items():
        assert chances(capsys, model, form(new, "new")) == pytest.approx(expected, abs=1e-5), name


@pytest.mark.parametrize("form", ["csv", "excel", "json lines", "pandas", "polars"])
def test_a_row_alone_gets_the_prediction_that_it_gets_among_others(capsys, form):
    model = fitted("csv", generated(0, list(KINDS), True, True))
    new = generated(1, list(KINDS), True, True, rows=12)
    together = chances(capsys, model, FORMS[form](new, "new"))
    for row in range(12):
        alone = FORMS[form]({name: cells[row : row + 1] for name, cells in new.items()}, "new")
        assert chances(capsys, model, alone) == pytest.approx(together[row : row + 1], abs=1e-8)


DOUBTFUL = {
    "n": (["5.000", "5,000"], ["7", "1.5", "1,5", "1.234.567", "1,234,567"]),
    "seen": (["01/02/2024", "01.02.2024"], ["2024-01-05", "13/02/2024", "02/13/2024", "02.13.2024"]),
}


@pytest.mark.parametrize("column", DOUBTFUL)
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "trained", [{}, {"decimal": ",", "sep": ";", "date_format": "%d/%m/%Y", "float_format": "%.1f"}]
)
def test_other_rows_can_get_a_doubtful_cell_refused_but_never_change_its_meaning(capsys, column, separator, trained):
    train = as_pandas(generated(0, [], False, False)).astype({"n": float if trained else int})
    train[[column, "paid", "y"]].to_csv("train.csv", index=False, **trained)
    main(["fit", "train.csv", "--label", "y", "--out", "model"])
    cells, neighbours = DOUBTFUL[column]
    accepted = 0
    for cell in cells:
        answers = set()
        for neighbour in (cell, *neighbours):
            pd.DataFrame({column: [cell, neighbour], "paid": True}).to_csv("new.csv", index=False, sep=separator)
            with suppress(SystemExit):
                answers.add(chances(capsys, "model", "new.csv")[0].round(7))
        assert len(answers) <= 1
        accepted += len(answers)
    assert accepted


def test_dates_in_an_order_that_training_did_not_show_ask_for_it(capsys):
    train, new = (generated(seed, [], False, False) for seed in range(2))
    expected = chances(capsys, fitted("parquet", train), as_pandas(new))
    as_pandas(new).to_csv("new.csv", index=False, date_format="%m/%d/%Y")
    with pytest.raises(SystemExit, match=r"did not show whether the day or the month comes first\. Pass --dates"):
        main(["predict", "model", "new.csv"])
    assert chances(capsys, "model", "new.csv", "--dates", "mdy") == pytest.approx(expected, abs=1e-8)
    main(["fit", "train.parquet", "--label", "y", "--dates", "mdy", "--out", "model"])
    assert chances(capsys, "model", "new.csv") == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("column", "cell", "message"), [("seen", 45292, "serial date"), ("wait", 90, "not a duration")]
)
def test_a_bare_number_is_refused_where_training_had_times(column, cell, message):
    columns = generated(0, [], False, False)
    model = fitted("excel", columns)
    with pytest.raises(SystemExit, match=f"row 2, column '{column}': '{cell}'.*{message}"):
        main(["predict", model, as_csv(columns | {column: [cell] * 60}, "new")])


def test_codes_that_lost_their_zeros_are_still_found(capsys):
    columns = generated(0, ["code"], False, False)
    model = fitted("csv", columns)
    as_numbers = pd.read_csv("train.csv")
    assert as_numbers.code.dtype == float
    assert chances(capsys, model, as_numbers) == pytest.approx(chances(capsys, model, "train.csv"), abs=1e-8)


@pytest.mark.parametrize("form", ["polars", "arrow"])
def test_a_frames_names_are_kept_and_checked(form):
    columns = generated(0, [], False, False)
    y = columns.pop("y")
    estimator = tm.TailMarginClassifier().fit(FORMS[form](columns, ""), y)
    assert estimator.feature_names_in_.tolist() == list(KINDS)
    backwards = FORMS[form](dict(reversed(columns.items())), "")
    with pytest.raises(ValueError, match="same order"):
        estimator.predict(backwards)
    estimator.save("model")
    assert (tm.load("model").predict(backwards) == estimator.predict(as_pandas(columns))).all()
    with pytest.raises(tm.InputError, match="Collect it"):
        estimator.predict(pl.DataFrame(columns).lazy())


@pytest.mark.parametrize("form", ["parquet", "json lines of polars", "polars", "arrow"])
def test_large_whole_numbers_beside_a_gap_stay_exact(capsys, form):
    def estimate(first_id, rows_of_a_patient):
        ids = [None, *(first_id + row // rows_of_a_patient for row in range(1, 60))]
        data = FORMS[form](generated(0, [], False, False) | {"patient": ids}, "train")
        if isinstance(data, str):
            main(["fit", data, "--label", "y", "--group", "patient", "--out", "model"])
            kept = [row[0] for row in printed_rows(capsys, "predict", "model", data, "--keep", "patient")[1:]]
            assert kept == ["", *map(str, ids[1:])]
        else:
            tm.TailMarginClassifier().fit(data.select(list(KINDS)), data["y"], data["patient"]).save("model")
        return tm.load("model").estimated_errors_.class_error.tolist()

    # As floats, these large ids would all be one.
    assert estimate(2**60 + 34, 3) == estimate(10, 3) != estimate(10, 30)


def test_the_user_has_the_last_word_on_a_kind(tmp_path):
    frame = as_pandas(generated(0, [], False, False)).assign(row=range(60), name=[f"p{row}" for row in range(60)])
    frame["seen"] = frame.seen.dt.strftime("%Y%m%d").astype(int)
    frame.to_csv("train.csv", index=False)
    kinds = {"code": "number", "n": "category", "seen": "date", "row": "number", "name": "category", "wait": "ignore"}
    main(
        [
            "fit",
            "train.csv",
            "--label",
            "y",
            "--out",
            "command",
            "--keep-examples",
            *(f"--kind={c}={k}" for c, k in kinds.items()),
        ]
    )
    tm.TailMarginClassifier(kinds=kinds, keep_examples=True).fit(frame.drop(columns="y"), frame.y).save("estimator")
    given = ",".join(f"{column}:{kind}" for column, kind in kinds.items())
    job(
        tmp_path / "run",
        "dataset=table",
        "dataset.path=train.csv",
        "dataset.label=y",
        f"dataset.kinds={{{given}}}",
        "solver=exact",
    )
    for model in ("command", "estimator", "run"):
        found = {column.name: column.kind for column in tm.load(model).reader.columns.used}
        assert found == {"share": "number", "paid": "boolean"} | {c: k for c, k in kinds.items() if k != "ignore"}

    tm.TailMarginClassifier(kinds={1: "category"}).fit(frame[["share", "n"]].to_numpy(), frame.y).save("array")
    assert [column.kind for column in tm.load("array").reader.columns.all] == ["number", "category"]
    mistakes = {
        "zap=category": "no column 'zap'",
        "n=word": "Use one of number",
        "n": "COLUMN=KIND",
        "y=number": "is the label",
    }
    for kind, message in (mistakes | {"name=number": "row 2, column 'name'"}).items():
        with pytest.raises(SystemExit, match=message):
            main(["fit", "train.csv", "--label", "y", "--out", "model", "--kind", kind])
    with pytest.raises(tm.InputError, match="no column 'zap'"):
        tm.TailMarginClassifier(kinds={"zap": "category"}).fit(frame, frame.y)


def test_a_frame_of_arrows_types_is_read_as_any_other():
    frame = as_pandas(generated(0, list(KINDS), True, True))
    y = frame.pop("y")
    frame["opens"] = [dt.time(hour % 24, 15) for hour in range(60)]
    frame["price"] = [Decimal(f"{row % 7}.125") for row in range(60)]
    frame["band"] = pd.cut(frame.n, [-1, 4, 20])
    tm.TailMarginClassifier(decimal=",", keep_examples=True).fit(frame, y).save("model")
    model = tm.load("model")
    assert model.reader.columns.all[-2].medians == [3.125]
    table = pa.table(frame)
    of_arrows_types = table.drop_columns("band").to_pandas(types_mapper=pd.ArrowDtype).assign(band=frame.band)
    for other in (table, of_arrows_types):
        assert model.predict_proba(other) == pytest.approx(model.predict_proba(frame))


def test_a_category_of_gaps_is_found_as_pandas_reads_it(capsys):
    columns = generated(0, [], True, False)
    model = fitted("csv", columns | {"code": [code.replace("V9021", "NA") for code in columns["code"]]})
    assert pd.read_csv("train.csv").code.isna().any()
    assert chances(capsys, model, pd.read_csv("train.csv")) == pytest.approx(chances(capsys, model, "train.csv"))


def test_percentages_that_lost_their_sign_are_pointed_out():
    columns = generated(0, [], False, False)
    model = tm.load(fitted("csv", columns))
    with pytest.warns(UserWarning, match="cells of column 'share' are far above training's percentages"):
        model.predict(as_pandas(columns).eval("share = 100 * share"))


def test_a_column_that_is_said_to_be_boolean_may_hold_yes_and_no():
    frame = as_pandas(generated(0, [], False, False))
    y = frame.pop("y")
    in_words = frame.assign(paid=np.where(frame.paid, "Yes", "no"))
    estimator = tm.TailMarginClassifier(kinds={"paid": "boolean"}).fit(in_words, y)
    expected = tm.TailMarginClassifier().fit(frame, y).predict_proba(frame)
    assert estimator.predict_proba(in_words) == pytest.approx(expected)
    with pytest.raises(tm.InputError, match="is not true or false"):
        tm.TailMarginClassifier(kinds={"n": "boolean"}).fit(frame, y)


@pytest.mark.parametrize("form", ["excel", "parquet", "json lines", "pandas"])
def test_real_numbers_are_not_read_with_the_decimal_comma_of_training(capsys, form):
    columns = generated(0, [], False, False)
    columns["n"] = [value + 0.125 for value in columns["n"]]
    as_pandas(columns).to_csv("train.csv", index=False, sep=";", decimal=",")
    main(["fit", "train.csv", "--label", "y", "--decimal", ",", "--out", "model"])
    expected = chances(capsys, "model", "train.csv")
    assert chances(capsys, "model", FORMS[form](columns, "new")) == pytest.approx(expected, abs=1e-5)
