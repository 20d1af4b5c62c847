"""The scripts that measure the figures in the manual."""

import numpy as np
import pytest
from helpers import ROOT


@pytest.fixture(autouse=True)
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")


def test_a_measurement_is_reused_only_for_the_same_code_and_data(tmp_path):
    from problems.store import digest_of_code, digest_of_data, kept

    made = []

    def measured(code, data):
        (tmp_path / "method.py").write_text(code)
        digest_of_code.cache_clear()  # as in a new process
        digests = digest_of_code((tmp_path,)), digest_of_data(np.array(data))
        return kept(tmp_path / "out", "name", digests, lambda: made.append(code) or {"count": len(made)})["count"]

    assert [measured("a", [1]), measured("a", [1]), measured("b", [1]), measured("b", [2])] == [1, 1, 2, 3]


@pytest.mark.parametrize("condition", ["clean", "wrong10", "copies"])
def test_a_draw_never_tests_on_what_it_trains_on(tmp_path, condition):
    from problems.catalogue import DEVELOPMENT, REPORTING
    from problems.draws import draw

    assert not set(DEVELOPMENT) & set(REPORTING)
    problem = draw("digits", tmp_path, DEVELOPMENT["digits"].shapes["ten"], 0, condition)
    assert not set(map(bytes, problem.X)) & set(map(bytes, problem.X_test))
    assert np.mean(problem.y != problem.true_y) == pytest.approx(0.1 * (condition == "wrong10"), abs=0.005)
    assert (len(problem.originals) < len(problem.y)) == (condition == "copies")


@pytest.mark.slow
def test_the_curves_are_measured_on_the_mixture_and_on_real_data(tmp_path):
    from curves import embeddings, mixtures

    assert 0 < mixtures.miss(mixtures.measure("own", "bias", "gmm_equal", seeds=[100, 101], epochs=1)) < 0.015
    record = embeddings.measure("digits", "ten", "balanced_softmax", seed=100, folder=tmp_path, epochs=1)
    kept, best, _ = embeddings.worst_classes(record)
    assert 0 < embeddings.misses(record)[0] < 0.08 and best <= kept < 0.6


@pytest.mark.slow
def test_new_data_is_measured_beside_its_peers(tmp_path):
    from problems.catalogue import SETS
    from problems.draws import draw
    from unseen.main import PARTS, figures_of

    figures = figures_of(draw("digits", tmp_path, SETS["digits"].shapes["ten"], seed=100), PARTS, seed=100)
    assert figures["priors"]["accuracy"] > figures["priors"]["logistic"] - 0.005 > 0.9
    assert figures["sets"]["ours: size"] < figures["sets"]["split, adjusted and weighted: size"]
    assert figures["sets"]["split: rarest third"] < 0.8 < figures["sets"]["ours: rarest third"]
    assert figures["novelty"]["area"] > 0.85 and figures["check"]["same: alarms"] == 0


@pytest.mark.slow
def test_pools_are_measured_beside_their_peers(tmp_path):
    from pools.draws import SHARES, draw
    from pools.main import Case, figures_of

    for name in ("digits", "car"):
        drawn = draw(name, tmp_path, seed=100, classes=25, most_labels=20, shares=SHARES[-1])
        positions = np.r_[drawn.labelled, drawn.pool, drawn.tested]
        assert len(set(positions)) == len(positions)
        assert np.mean(drawn.labels[drawn.pool] < 0) == pytest.approx(0.3, abs=0.03)
    pool = figures_of(Case("pool", "digits", "", most_labels=20), tmp_path, seed=100)
    assert pool["with"]["balanced"] < 0.8 * pool["without"]["balanced"] and len(pool) > 10
    rules = figures_of(Case("suggest", "digits", ""), tmp_path, seed=100)
    assert rules["suggested"]["balanced"] < rules["scikit-activeml/Badge"]["balanced"] < rules["random"]["balanced"]
    found = figures_of(Case("find", "digits", ""), tmp_path, seed=100)
    assert found["in batches"]["labels"] < found["random"]["labels"] / 2
