"""A key that nothing reads is refused before training, since a sweep over it would show a false ablation."""

import pytest
from helpers import ROOT, UNEVEN, train

import tailmargin as tm
from tailmargin.launch.arguments import CommandLine
from tailmargin.launch.unread import check_keys_are_read


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(words):
    check_keys_are_read(CommandLine.of(words.split()))


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("-m +backbone.mixup=0,1", "backbone.mixup"),
        ("-m loss=la loss.gamma=0,1", "loss.gamma"),
        ("+learning_rate=0.1", "learning_rate"),
        ("+dataset.ratoi=10", "dataset.ratoi"),
        ("solver=exact trainer.max_epochs=3", "trainer.max_epochs"),
        ("dataset=digits backbone=linear +backbone.width=2", "backbone.width"),
    ],
)
def test_a_key_that_no_job_reads_is_refused(words, key):
    with pytest.raises(tm.InputError, match=key):
        check(words)


def test_nothing_is_trained_or_written_first(tmp_path):
    done = train(tmp_path, *UNEVEN, "loss=la", "-m", "loss.gamma=0,1", succeeds=False)
    assert "loss.gamma" in done.stderr and "Traceback" not in done.stderr and not list(tmp_path.rglob("run.json"))


def test_an_added_key_that_another_refers_to_is_read():
    results = tm.run(*UNEVEN, "solver=exact", "logger=none", "loss=ma", "+strength=0.5", "loss.gamma=${strength}")
    assert results["config"]["loss"]["gamma"] == 0.5


def test_a_key_that_some_jobs_read_is_allowed_and_the_others_say_that_they_do_not(tmp_path):
    done = train(tmp_path, *UNEVEN, "solver=exact", "logger=none", "-m", "loss=ma,la", "loss.gamma=0.5")
    assert len(list(tmp_path.rglob("results.json"))) == 2 and done.stderr.count("loss.gamma has no effect") == 1


def test_every_preset_has_only_keys_that_are_read():
    presets = sorted(path.stem for path in ROOT.glob("conf/experiment/*.yaml"))
    assert presets
    for preset in presets:
        check(f"experiment={preset}")
