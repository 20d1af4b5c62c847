"""The driver that measures the figures in the manual."""

import re
import subprocess
import sys
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "scripts")
    from measurements.main import NAMES, main, parse
    from measurements.options import Options
    from measurements.problems.catalogue import DEVELOPMENT, REPORTING
    from measurements.problems.draws import draw
    from measurements.store import Task, digest_of_code, results_of


def test_given_options_replace_the_measurements_own_defaults():
    _, options = parse(["new-data", "--only", "priors", "sets", "--folder", "data"])
    assert options == Options(("priors", "sets"), folder=Path("data"), seeds=(0, 1, 2), out=Path("outputs/new-data"))
    assert parse(["forecasts"])[1].seeds == tuple(range(10))
    assert parse(["curves", "--seeds", "7", "--epochs", "5"])[1].seeds == (7,)
    assert "standard" not in parse(["speed"])[1].only
    assert parse(["speed", "--only", "standard"])[1].only == ("standard",)


def test_every_option_is_read_and_explained_by_some_measurement(capsys):
    for name in NAMES:
        with pytest.raises(SystemExit) as stop:
            main([name, "--help"])
        assert stop.value.code == 0
    listed = set(re.findall(r"(?m)^  --(\w+)", capsys.readouterr().out))
    assert listed == {field.name for field in fields(Options)}


@pytest.mark.parametrize("words", ["speed --seeds 1", "forecasts --only now", "peers --epochs 5", "pool --parts find"])
def test_an_option_that_is_not_read_is_refused(words):
    name, option, _ = words.split()
    with pytest.raises(SystemExit, match=f"^Error: {name} does not read {option}\\. Its options are --"):
        main(words.split())


@pytest.mark.parametrize("words", ["nothing", "pool --only priors", "curves --data haberman"])
def test_a_value_that_the_measurement_lacks_is_refused(words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(words.split())
    assert stop.value.code == 2 and "invalid choice" in capsys.readouterr().err


def test_torch_does_not_count_in_every_peak_of_memory():
    check = "import sys, measurements.main, measurements.speed; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], cwd=ROOT / "scripts", check=True)


@pytest.fixture
def measure(tmp_path):
    """A function that runs a task for each seed, and returns the seeds that had to be measured."""

    def measure(seeds, code="a", data=1, interrupted_at=None):
        measured = []

        @dataclass(frozen=True)
        class Squaring(Task):
            seed: int

            def inputs(self, folder):
                return [np.array([data])]

            def code(self):
                return (tmp_path / "method.py",)

            def measure(self, folder):
                if self.seed == interrupted_at:
                    raise KeyboardInterrupt
                measured.append(self.seed)
                return {"square": np.array([self.seed**2])}

        (tmp_path / "method.py").write_text(code)
        digest_of_code.cache_clear()  # as in a new process
        results = results_of([Squaring(seed) for seed in seeds], Options(out=tmp_path / "out", jobs=1))
        assert results == [{"square": [seed**2]} for seed in seeds]
        return measured

    return measure


def test_an_interrupted_measurement_continues(measure):
    with pytest.raises(KeyboardInterrupt):
        measure([0, 1, 2, 3], interrupted_at=2)
    assert measure([0, 1, 2, 3]) == [2, 3]


def test_a_result_is_reused_only_for_the_same_code_and_data(measure):
    assert measure([0]) == [0]
    assert measure([0]) == []
    assert measure([0], code="b") == [0]
    assert measure([0], code="b", data=2) == [0]


@pytest.mark.parametrize("condition", ["clean", "wrong10", "copies"])
def test_a_draw_never_tests_on_what_it_trains_on(tmp_path, condition):
    assert not set(DEVELOPMENT) & set(REPORTING)
    problem = draw("digits", tmp_path, "ten", 0, condition)
    assert not set(map(bytes, problem.X)) & set(map(bytes, problem.X_test))
    assert np.mean(problem.y != problem.true_y) == pytest.approx(0.1 * (condition == "wrong10"), abs=0.005)
    assert (len(problem.originals) < len(problem.y)) == (condition == "copies")


@pytest.mark.slow
def test_the_curves_are_measured_on_the_mixture_and_on_real_data(tmp_path):
    from measurements.curves import embeddings, mixtures

    record = mixtures.MixtureCurves("own", "bias", "gmm_equal", seeds=(100, 101), epochs=1).measure(tmp_path)
    assert 0 < mixtures.miss(record) < 0.015
    record = embeddings.EmbeddingCurves("digits", "ten", "balanced_softmax", seed=100, epochs=1).measure(tmp_path)
    kept, best, _ = embeddings.worst_classes(record)
    assert 0 < embeddings.misses(record)[0] < 0.08 and best <= kept < 0.6


@pytest.mark.slow
def test_new_data_is_measured_beside_its_peers(tmp_path):
    from measurements.new_data import PARTS, NewData

    figures = NewData("digits", "ten", seed=100, parts=PARTS).measure(tmp_path)
    assert figures["priors"]["accuracy"] > figures["priors"]["logistic"] - 0.005 > 0.9
    assert figures["sets"]["ours: size"] < figures["sets"]["split, adjusted and weighted: size"]
    assert figures["sets"]["split: rarest third"] < 0.8 < figures["sets"]["ours: rarest third"]
    assert figures["novelty"]["area"] > 0.85 and figures["check"]["same: alarms"] == 0


@pytest.mark.slow
def test_an_embedding_beside_columns_is_measured_against_each_alone(tmp_path):
    from measurements.columns import Pairing

    balanced = {name: errors[1] for name, errors in Pairing("haberman", "digits", seed=100).measure(tmp_path).items()}
    assert max(balanced["both"], balanced["text and noise"]) < 0.05 < balanced["columns"] < 0.5


@pytest.mark.slow
def test_pools_are_measured_beside_their_peers(tmp_path):
    from measurements.pool import Case, draws

    for name in ("digits", "car"):
        drawn = draws.draw(name, tmp_path, seed=100, classes=25, most_labels=20, shares=draws.SHARES[-1])
        positions = np.r_[drawn.labelled, drawn.pool, drawn.tested]
        assert len(set(positions)) == len(positions)
        assert np.mean(drawn.labels[drawn.pool] < 0) == pytest.approx(0.3, abs=0.03)
    pool = Case("pool", "digits", seed=100, most_labels=20).measure(tmp_path)
    assert pool["with"]["balanced"] < 0.8 * pool["without"]["balanced"] and len(pool) > 10
    cases = [Case("suggest", "digits", seed).measure(tmp_path) for seed in (100, 101, 102)]  # since one may be a tie
    errors = {rule: np.mean([case[rule]["balanced"] for case in cases]) for rule in cases[0]}
    assert errors["suggested"] < errors["scikit-activeml/Badge"] < errors["random"]
    found = Case("find", "digits", seed=100).measure(tmp_path)
    assert found["in batches"]["labels"] < found["random"]["labels"] / 2


@pytest.mark.slow
def test_a_bound_is_measured_beside_its_peers(tmp_path, capsys):
    from measurements.requirements import report
    from measurements.requirements.tasks import Ours, Peers

    tasks = [kind("car", rare_rows=50, seed=100) for kind in (Ours, Peers)]
    ours, peers = records = [task.measure(tmp_path) for task in tasks]
    errors = ours["errors"] | peers["errors"]
    for method in ("ours", "MAPIE, forest", "calibration split, forest"):
        false_alarms, misses = errors[f"bound: {method}"]
        assert misses <= 0.1 and false_alarms < 0.5
    assert errors["cost 100: ours"][1] <= errors["cost 5: ours"][1]
    report(tasks, records)
    assert "refused in 0 draws" in capsys.readouterr().out
