import numpy as np
import pytest
from helpers import clip_overrides, image_folder, read_csv

from tailmargin.cli import main
from tailmargin.figures import kernels

slow = pytest.mark.slow


def draw(tmp_path, name, *arguments, file=None):
    main(["figure", name, "--out", str(tmp_path), *arguments])
    assert (tmp_path / f"{file or name}.png").exists()
    return read_csv(tmp_path / f"{file or name}.csv")


@pytest.mark.parametrize(
    "name",
    [
        "rho",
        "imbalance",
        *(pytest.param(name, marks=slow) for name in ("dimension", "strength", "instances", "tuning", "per_class")),
    ],
)
def test_theory_follows_simulation(tmp_path, name):
    misses = [abs(float(row["measured"]) - float(row["theory"])) for row in draw(tmp_path, name, "--seeds", "2")]
    assert len(misses) > 50 and 0 < np.mean(misses) < 0.025


@slow
@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_descent_lands_beside_the_margin_solution(tmp_path):
    measured = np.array(
        [float(row["measured"]) for row in draw(tmp_path, "descent", "--seeds", "1", "trainer.max_epochs=10")]
    ).reshape(2, -1)
    assert np.abs(measured[0] - measured[1]).mean() < 0.02


@slow
@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_the_curves_follow_descent(tmp_path):
    rows = draw(tmp_path, "curves", "--seeds", "1", "trainer.max_epochs=1", "solver.steps_per_epoch=40")
    misses = [abs(float(row["measured"]) - float(row["theory"])) for row in rows]
    assert len(misses) == 8 * 3 * 14 and 0 < np.mean(misses) < 0.025


def test_histograms_confirm_that_la_wins_for_equal_signals(tmp_path):
    equal = [row for row in draw(tmp_path, "histograms") if row["signals"] == "equal"]
    assert len(equal) == 500 and all(float(row["LA"]) <= float(row["MA"]) + 1e-12 for row in equal)


def test_only_cdt_misfits_the_training_set(tmp_path):
    assert {
        row["method"] for row in draw(tmp_path, "boundaries", file="boundaries_3") if float(row["train_error"])
    } == {"cdt"}


def test_figures_on_images_take_the_model_as_an_option(tmp_path, tiny_clip, monkeypatch):
    names = ["airplane", "cat", "horse"]
    image_folder(tmp_path / "data-root/cifar10", dict.fromkeys(names, 20), dict.fromkeys(names, 4))
    monkeypatch.setattr(kernels, "_SETS", {"cifar10": "CIFAR-10", "mnist": "MNIST"})
    image_folder(tmp_path / "data-root/mnist", dict.fromkeys(names, 20), dict.fromkeys(names, 4))
    small = ["encoder=pixels", "dataset.n_max=12", "dataset.ratio=4"]
    assert len(draw(tmp_path, "kernels", *small)) == 8
    monkeypatch.setattr(kernels, "_SETS", {"cifar10": "CIFAR-10"})
    assert len(draw(tmp_path, "kernel_sweeps", *small, file="kernel_sweeps_cifar10")) == 2 * 4 * 5 * 11
    rows = draw(
        tmp_path,
        "finetune",
        *clip_overrides(tiny_clip),
        "dataset.counts=[9,5,2]",
        "trainer.max_epochs=1",
        "--subsets",
        "3",
        "--gammas",
        "0",
        "1",
    )
    assert {row["series"] for row in rows} == {"MA", "CDT", "LA, theory offsets", "LA, standard offsets"}


def test_an_override_that_does_not_apply_is_refused():
    with pytest.raises(SystemExit, match="does not apply"):
        main(["figure", "rho", "encoder=timm"])


@slow
def test_only_the_full_theory_follows_simulation_in_every_dimension(tmp_path):
    rows = draw(tmp_path, "regimes", "--seeds", "4")
    measured, full, paper = (np.array([float(row[key]) for row in rows]) for key in ("measured", "theory", "paper"))
    assert np.abs(full - measured).mean() < 0.025 < np.abs(paper - measured).mean() / 2
    assert min(float(row["x"]) for row in rows if row["column"] == "No ridge") > min(float(row["x"]) for row in rows)


@slow
def test_fewer_dimensions_want_stronger_margins(tmp_path):
    rows = [row for row in draw(tmp_path, "best_gamma") if not float(row["spectrum"])]
    gammas = [float(row["gamma"]) for row in rows]
    assert gammas[0] > 1.3 and gammas[-1] == pytest.approx(1, abs=0.1)
    assert all(float(row["worst class"]) <= float(row["at gamma 1"]) for row in rows)
