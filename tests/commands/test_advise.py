import json

import pytest
from helpers import job

from tailmargin.cli import main


def test_advice_is_ranked_and_its_overrides_run(tmp_path, capsys):
    main(
        [
            "advise",
            "--counts",
            "5,50,100",
            "--signals",
            "0.5",
            "0.3",
            "0.2",
            "--dim",
            "1e5",
            "--target",
            "0.1",
            "--json",
        ]
    )
    answer = json.loads(capsys.readouterr().out)
    errors = [round(row["worst_class_error"], 4) for row in answer["methods"]]
    assert errors == sorted(errors) and len({(row["method"], row["rho"]) for row in answer["methods"]}) == 10
    assert answer["target"]["more"][0] > 0 and answer["target"]["worst_class_error"] <= 0.1
    for index, row in enumerate(answer["methods"][:4]):
        assert job(tmp_path / str(index), *row["overrides"].split(), "solver=exact")["theory"][
            "class_error"
        ] == pytest.approx(row["class_error"])


def test_an_impossible_target_is_said_to_be(capsys):
    main(["advise", "--counts", "5", "9", "--signals", "0", "--target", "0.1"])
    assert "No number of examples" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "named"),
    [("--counts 5 x", "--counts"), ("--dim 0", "dim"), ("--target 10", "--target"), ("--signals 1 2 3", "signals")],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(SystemExit, match=named):
        main(["advise", "--counts", "5", "9", "--signals", "1", *arguments.split()])


def test_advice_says_when_the_classes_overlap_and_its_ridge_runs(tmp_path, capsys):
    words = [
        "advise",
        "--counts",
        "20",
        "200",
        "--signals",
        "1",
        "--dim",
        "10",
        "--spectrum",
        "0.5",
        "--noise",
        "1.2",
        "1",
    ]
    main(words)
    assert "cannot be separated, so every row has the best ridge" in capsys.readouterr().out
    main([*words, "--json"])
    answer = json.loads(capsys.readouterr().out)
    best = answer["methods"][0]
    assert not answer["separable"] and best["ridge"] == answer["best_ridge"] > 0
    results = job(tmp_path, *best["overrides"].split(), "solver=exact")
    assert results["theory"]["class_error"] == pytest.approx(best["class_error"], abs=1e-6)
