"""Methods in two stages: cRT, tau-normalisation and LWS on top of a finished run."""

import pytest
import torch
from helpers import UNEVEN, forget, job, load, stored_weights
from parts import SEEN, WITH_NORM

import tailmargin as tm
from tailmargin.launch.python import evaluate
from tailmargin.report.runs import find_runs

SECOND = [*WITH_NORM, "backbone.augment=false"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    job(folder, *WITH_NORM, "backbone.optimizer=adamw", "backbone.lr=0.02", "trainer.max_epochs=12")
    return folder


def second(folder, first, recipe, *overrides):
    """The results, and the heads of both stages, once it is checked that they have one body."""
    results = job(folder, f"experiment={recipe}", *SECOND, f"backbone.start={first}", *overrides)
    before, after = stored_weights(first), stored_weights(folder)
    assert all(tensor.equal(after[name]) for name, tensor in before.items() if name.startswith("body."))
    assert evaluate(folder)["test"] == results["test"] and results["theory"] is None
    return results, before, after


def test_with_no_steps_it_is_the_first_run(tmp_path, first):
    results = job(tmp_path, *WITH_NORM, f"backbone.start={first}", "trainer.max_epochs=0")
    assert results["confusion"] == load(first / "results.json")["confusion"]


def test_crt_trains_a_new_head_on_balanced_batches(tmp_path, first):
    SEEN.clear()
    results, before, after = second(tmp_path, first, "crt", "trainer.callbacks.spy._target_=parts.Spy")
    drawn = torch.cat([step["labels"] for step in SEEN]).bincount()
    assert drawn.min() > 0.7 * drawn.max() and not torch.allclose(before["weights"], after["weights"], atol=0.1)
    assert results["test"]["balanced_error"] < load(first / "results.json")["test"]["balanced_error"]


@pytest.mark.parametrize("tau", [1, 0.5])
def test_tau_normalisation_divides_by_a_power_of_the_lengths(tmp_path, first, tau):
    results, before, after = second(tmp_path, first, "tau_norm", f"backbone.tau_norm={tau}")
    expected = before["weights"] / before["weights"].norm(dim=1, keepdim=True) ** tau
    torch.testing.assert_close(after["weights"], expected, atol=1e-6, rtol=0)
    assert results["solver"]["steps"] == 0 and not after["bias"].any()


def test_lws_learns_one_scale_for_each_class(tmp_path, first):
    _, before, after = second(tmp_path, first, "lws")
    scales = after["weights"] / before["weights"]
    torch.testing.assert_close(scales, scales[:, :1].expand_as(scales), atol=1e-5, rtol=0)
    assert scales[-1, 0] > 1.2 * scales[0, 0] and after["bias"].equal(before["bias"])


@pytest.mark.parametrize("recipe", ["crt", "lws", "tau_norm"])
def test_the_test_examples_decide_nothing(tmp_path, first, recipe):
    heads = [second(tmp_path / str(n), first, recipe, f"dataset.test_counts={n}")[2]["weights"] for n in (1, 9)]
    assert heads[0].equal(heads[1])


def test_a_second_stage_after_ldam_has_its_scale(tmp_path):
    job(tmp_path / "1", *WITH_NORM, "loss=ldam", "loss.scale=20", "backbone.batch_norm=frozen", "trainer.max_epochs=2")
    _, before, after = second(tmp_path / "2", tmp_path / "1", "lws", "trainer.max_epochs=1", "backbone.lr=0")
    torch.testing.assert_close(after["weights"], 20 * before["weights"], atol=1e-5, rtol=0)
    refused = job(tmp_path / "3", "experiment=tau_norm", *SECOND, f"backbone.start={tmp_path}/1", succeeds=False)
    assert "would change nothing" in refused


def test_a_second_stage_does_not_take_the_firsts_folder(first):
    with pytest.raises(tm.InputError, match="its own folder"):
        tm.run("experiment=crt", *SECOND, f"backbone.start={first}", f"hydra.run.dir={first}", "logger=none")
    assert (first / "results.json").exists() and not (first / "superseded").exists()


def test_a_second_stage_on_adapters_stores_only_those(tmp_path, tiny_dino):
    network = [*UNEVEN, "backbone=hf", f"backbone.model={tiny_dino}"]
    before = job(tmp_path / "1", "experiment=lift", *network, "trainer.max_epochs=2")
    start = [*network, f"backbone.start={tmp_path}/1"]
    assert job(tmp_path / "same", *start, "trainer.max_epochs=0")["confusion"] == before["confusion"]
    for name, keys in (("crt", ["experiment=crt"]), ("more", ["experiment=lift", "backbone.head=default"])):
        results = job(tmp_path / name, *keys, *start, "trainer.max_epochs=1")
        assert evaluate(tmp_path / name)["test"] == results["test"]
    assert stored_weights(tmp_path / "crt").keys() == stored_weights(tmp_path / "1").keys()


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ("seed=1", "trained on other examples"),
        ("dataset.counts=[40,27,17,10,5,5]", "trained on other examples"),
        ("backbone.network._target_=parts.small", "is another network"),
        ("solver.keep=predicted", "has seen all"),
        ("backbone.head=exact loss.tuning=auto", "has seen all"),
        ("backbone.start=''", "Give its folder as backbone.start"),
    ],
)
def test_what_would_mislead_is_refused(tmp_path, first, overrides, named):
    assert named in job(tmp_path, *SECOND, f"backbone.start={first}", *overrides.split(), succeeds=False)


def test_a_recipe_needs_its_first_stage(tmp_path):
    assert "backbone.start" in job(tmp_path, "experiment=crt", succeeds=False)


def test_a_sweep_notices_a_new_first_stage_and_its_report_joins_the_seeds(tmp_path, capsys):
    def stage_two(seed):
        start = f"backbone.start={tmp_path}/1"
        forget()
        job(tmp_path / f"2/{seed}", "experiment=tau_norm", *SECOND, start, f"seed={seed}", sweep="s")
        return capsys.readouterr().err

    for seed in (0, 1):
        job(tmp_path / f"1/seed={seed}", *WITH_NORM, f"seed={seed}", "trainer.max_epochs=1")
        stage_two(seed)
    assert len({run.settings["backbone.start"] for run in find_runs(tmp_path / "2")[0]}) == 1
    assert all(
        stored_weights(tmp_path / f"2/{seed}")["body.norm.weight"].equal(
            stored_weights(tmp_path / f"1/seed={seed}")["body.norm.weight"]
        )
        for seed in (0, 1)
    )
    assert "already finished" in stage_two(1)
    job(tmp_path / "1/seed=1", *WITH_NORM, "seed=1", "trainer.max_epochs=2")
    assert "what backbone.start holds has changed" in stage_two(1)
