"""The manual's examples run, its links lead somewhere, and its tutorials show what they claim."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, load, sweep_results
from manual_pages import PAGES, assert_shows_its_output, commands, numbers_after, run_script, script_of

from tailmargin.launch.config import compose
from tailmargin.launch.settings import settings_of

README = ROOT / "README.md"
FOR_RESEARCH = ROOT / "docs/tutorial-research.md"
FOR_DATA = ROOT / "docs/tutorial-data.md"


@pytest.fixture
def clone(tmp_path):
    (tmp_path / "train.py").symlink_to(ROOT / "train.py")
    return tmp_path


def anchors(page):
    """Return the headings as GitHub links to them: in lower case, without punctuation, and with hyphens for spaces."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if script_of(page) and page not in (FOR_RESEARCH, FOR_DATA)],
    ids=lambda page: page.name,
)
def test_examples_run(clone, page):
    output = run_script(script_of(page), clone)
    assert "Warning" not in output
    assert_shows_its_output(page, output)


@pytest.mark.slow
def test_the_tutorial_for_research(clone):
    output = run_script(script_of(FOR_RESEARCH), clone)
    assert "Warning" not in output
    assert_shows_its_output(FOR_RESEARCH, output)

    cross_entropy, margins = numbers_after("worst-class error", output)[:2]
    assert cross_entropy == pytest.approx([0.77, 0.76, 0.76], abs=0.01)
    assert margins == pytest.approx([0.21, 0.19, 0.19], abs=0.01)
    last, kept = pd.read_csv(clone / "outputs/curves/report/summary.csv")["test/worst_class_error"]
    assert kept < last - 0.05
    for run in clone.glob("outputs/mine/*/results.json"):
        results = load(run)
        worst = [point["test"]["worst_class_error"] for point in results["curve"]]
        assert worst[-1] > 0.7 and (min(worst) < 0.3) == (results["config"]["loss"]["power"] == 1)
    first, second = (load(clone / f"outputs/{name}/results.json")["test"] for name in ("first", "second"))
    assert [first["worst_class_error"], second["worst_class_error"]] == pytest.approx([0.25, 0.2], abs=0.05)
    assert second["worst_class_error"] < first["worst_class_error"]
    assert output.count("already finished") == 15 and len(sweep_results(clone / "outputs/gamma")) == 20


@pytest.mark.slurm
def test_the_tutorials_sweep_on_slurm(clone):
    (command,) = commands(FOR_RESEARCH, "bash")
    assert "Report:" in run_script(command, clone) and len(sweep_results(clone / "outputs/slurm")) == 2


@pytest.mark.slow
def test_the_tutorial_for_data(tmp_path):
    output = run_script(script_of(FOR_DATA), tmp_path)
    assert_shows_its_output(FOR_DATA, output)

    folder = tmp_path / "outputs/tutorial"
    scans, answers = (pd.read_csv(folder / name)["digit"] for name in ("scans.csv", "answers.csv"))
    assert pd.read_csv(folder / "audit.csv")["flagged"].sum() == 3 and (scans == answers).sum() == scans.count() == 189
    assert pd.read_csv(folder / "next.csv")["digit"].isin(["eight", "nine"]).mean() > 0.5
    first, second = (numbers[0] for numbers in numbers_after("balanced", output))
    assert second < first / 2
    new, known = (
        pd.read_csv(folder / name).filter(like="pixel").apply(tuple, axis=1) for name in ("new.csv", "test.csv")
    )
    rejected = pd.read_csv(folder / "predicted.csv")["digit"] == "other"
    assert rejected[~new.isin(known)].mean() > 0.75 and rejected[new.isin(known)].mean() < 0.07
    assert "The exit code is 3." in output


@pytest.mark.slow
def test_the_demo_draws_predictions_that_hold_in_the_mean(tmp_path):
    output = run_script(f"{shlex.quote(str(ROOT / 'scripts/demo'))} hydra.sweep.dir={tmp_path}", tmp_path)
    assert "Warning" not in output and (tmp_path / "report/curves.png").exists()
    summary = pd.read_csv(tmp_path / "report/summary.csv").set_index(["loss", "dataset"])
    worst = summary["test/worst_class_error"]
    assert (summary["runs"] == 5).all() and (worst["ma"] < worst["ce"] / 2).all()
    assert np.abs(summary["test/balanced_error"] - summary["theory/balanced_error"]).max() < 0.025
    assert np.abs(worst - summary["theory/worst_class_error"]).max() < 0.07


def test_the_other_training_commands_have_valid_configs():
    lines = [line for page in PAGES for line in commands(page, "bash") if line.startswith("python train.py")]
    assert lines
    for line in lines:
        words = [word for word in shlex.split(line, comments=True)[2:] if word != "-m" and "interval(" not in word]
        assert settings_of(compose(word if "[" in word else word.split(",")[0] for word in words)).loss.name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert anchor in anchors(path)


def test_the_readme_lists_every_page():
    manual = README.read_text(encoding="utf-8").partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name})" not in manual] == []


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 27_000


def test_the_steps_of_the_architecture_are_in_the_source():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    steps = re.findall(r"(?m)^\d+\. \*\*`([\w.]+)`\*\* \(`(.+?)`\)", page)
    assert len(steps) == 20
    for name, path in steps:
        source = (ROOT / "src/tailmargin" / path).read_text(encoding="utf-8")
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split(".")), name
