import numpy as np
import pytest
import torch
from helpers import UNEVEN, job, read_csv

from tailmargin.training.descent.module import Descent

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
SMALL = ["dataset.counts=[3,10,25]", "dataset.dim=2000"]


@pytest.mark.parametrize(("step", "within"), [("accelerated", 0.002), ("polyak", 0.02)])
def test_descent_ends_on_the_margin_solution_only_with_the_bias_at_eta_over_rho(tmp_path, monkeypatch, step, within):
    overrides = [*SMALL, "loss=ce", "backbone.rho=25", f"solver.step={step}", "trainer.max_epochs=15"]
    solver = job(tmp_path / "right", *overrides)["solver"]
    assert solver["distance_from_limit"] < min(within, np.sqrt(solver["gap"]))
    configure = Descent.configure_optimizers

    def papers_rate(self):
        optimizer = configure(self)
        optimizer.param_groups[1]["lr"] = 25**-0.5
        return optimizer

    monkeypatch.setattr(Descent, "configure_optimizers", papers_rate)
    assert job(tmp_path / "wrong", *overrides, "seed=0", "solver.tol=1e-5")["solver"]["distance_from_limit"] > 0.1


@pytest.mark.parametrize(
    "overrides",
    [
        [*SMALL, "loss=ce"],
        [*SMALL, "loss=ma", "backbone.rho=1"],
        [*SMALL, "loss=cdt"],
        [*SMALL, "loss=la", "backbone.rho=1"],
        [*UNEVEN, "loss=ce"],
        [*UNEVEN, "loss=vs", "backbone=linear", "backbone.ridge=0.5"],
    ],
    ids=lambda overrides: " ".join(item for item in overrides if "dataset." not in item),
)
def test_descent_and_the_exact_solver_agree(tmp_path, overrides):
    gd, exact = (job(tmp_path / solver, *overrides, f"solver={solver}") for solver in ("gd", "exact"))
    assert gd["solver"]["converged"] and gd["test"]["class_error"] == pytest.approx(
        exact["test"]["class_error"], abs=0.0201
    )


def test_theory_is_logged_wherever_test_is_and_a_short_run_says_so(tmp_path):
    with pytest.warns(UserWarning, match="Descent stopped after 30 steps"):
        results = job(tmp_path, *SMALL, "trainer.max_epochs=3", "solver.steps_per_epoch=10")
    rows = read_csv(tmp_path / "metrics.csv")
    assert [int(row["step"]) for row in rows] == [1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 28, 30]
    assert results["solver"]["converged"] is False
    assert all(
        row[name] and row[name.replace("test/", "theory/")] for row in rows for name in row if name.startswith("test/")
    )
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["format_version"] == 5


@pytest.mark.parametrize("loss", ["weighted", "focal", "ldam"])
def test_baselines_without_a_margin_form(tmp_path, loss):
    results = job(tmp_path / "gd", *UNEVEN, f"loss={loss}", "trainer.max_epochs=2")
    assert results["theory"]["source"] == "folds" and "limit" not in results
    assert results["train"]["balanced_error"] == 0 and results["test"]["balanced_error"] < 0.4
    assert "solver=gd" in job(tmp_path / "exact", f"loss={loss}", "solver=exact", succeeds=False)


def test_inseparable_data_ends_on_logistic_regression(tmp_path):
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(0)
    y = np.repeat(range(3), 30)
    X = rng.normal(size=(90, 2)) + np.eye(3)[y, :2]
    np.savez(tmp_path / "d.npz", X_train=X, y_train=y, X_test=X, y_test=y)
    with pytest.warns(UserWarning, match="cannot be separated"):
        job(
            tmp_path / "run",
            "dataset=features",
            f"dataset.path={tmp_path}/d.npz",
            "backbone=linear",
            "backbone.rho=1",
            "loss=ce",
            "trainer.max_epochs=4",
        )
    expected = LogisticRegression(C=1e9, tol=1e-10).fit(X, y).coef_.T
    assert np.load(tmp_path / "run/model.npz")["weights"] == pytest.approx(expected, abs=1e-4)


def test_descent_leaves_apples_gpu_for_the_cpu(tmp_path):
    options = [*UNEVEN, "solver=gd", "trainer.max_epochs=1"]
    with pytest.warns(UserWarning, match="no double precision, so the descent runs on the CPU"):
        asked = job(tmp_path / "mps", *options, "trainer.accelerator=mps")
    assert asked["test"] == job(tmp_path / "cpu", *options, "trainer.accelerator=cpu")["test"]
