"""One run of gradient descent, with nothing printed and nothing kept."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor, nn

from measurements.problems.draws import Problem
from tailmargin.checks import Array
from tailmargin.launch.config import compose
from tailmargin.launch.job import Launch, run_job
from tailmargin.runs.results import Results


class PriorLoss(nn.Module):
    """The user's own loss of docs/extending.md."""

    shifts: Tensor

    def __init__(self, counts: Array, strength: float = 1.0) -> None:
        super().__init__()
        self.register_buffer("shifts", strength * torch.tensor(counts).log())

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        return nn.functional.cross_entropy(logits + self.shifts, labels, reduction="none")


def run(loss: str, overrides: list[str]) -> Results:
    """Return the results of descent with this `loss`, which is a built-in one or "own"."""
    chosen = ["loss=torch", f"loss._target_={__name__}.PriorLoss"] if loss == "own" else [f"loss={loss}"]
    overrides = ["logger=none", "solver=gd", *chosen, *overrides]
    with (
        TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return run_job(compose(overrides), Path(folder), overrides, Launch())


@contextmanager
def as_dataset(problem: Problem) -> Iterator[list[str]]:
    """Yield the overrides that make `problem` a run's data."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "features.npz"
        np.savez(path, X_train=problem.X, y_train=problem.y, X_test=problem.X_test, y_test=problem.y_test)
        yield ["dataset=features", f"dataset.path={path}"]


def along(results: Results, section: str, metric: str) -> Array:
    """Return a `metric` at each logged step, with shape (steps,), or (steps, classes) for `class_error`."""
    return np.array(results.along_curve(section, metric)[1], dtype=float)
