"""Training on a GPU: its speed against plain PyTorch and the CPU, and its accuracy against single precision."""

import statistics
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import open_clip
import torch

from measurements.gpu.peers import CLIP, bare_training, peak_gigabytes, random_models, usual_epoch
from tailmargin.encoders.adapters import add_lora
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.resnet import ResNet32
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.examples.images import Images
from tailmargin.experiment.run import run
from tailmargin.experiment.shared import Shared
from tailmargin.launch.config import compose
from tailmargin.launch.settings import settings_of
from tailmargin.process import environment
from tailmargin.runs.results import Section, SolverReport
from tailmargin.terminal import print_table
from tailmargin.training.settings import Job

_SHORT = ("dataset.test_counts=2", "trainer.check_val_every_n_epoch=100")
_HEADER = ["run", "compiled", "ours a second", "peer's", "ratio", "seconds in all", "peak GB"]


def _run(shared: Shared, *overrides: str) -> tuple[SolverReport, Section]:
    """Return a run's report and its test errors."""
    with tempfile.TemporaryDirectory() as folder, environment(TAILMARGIN_CACHE=folder):
        results = run(settings_of(compose(overrides)), Job(Path(folder)), shared)
    return results.solver, results.test


def _rows(name: str, peer: float, shared: Shared, *overrides: str) -> list[list[object]]:
    """Return the speed of a short run beside a `peer`'s, without and with compiling."""
    rows: list[list[object]] = []
    for asked in ("false", "true"):
        peak_gigabytes()
        report, _ = _run(shared, *overrides, *_SHORT, f"backbone.compile={asked}")
        rate = report["examples_a_second"]
        rows.append([name, asked, round(rate), round(peer), rate / peer, report["seconds"], peak_gigabytes()])
    return rows


def against_the_bare_loop() -> None:
    with random_models() as (dino, clip):
        body = build_encoder(EncoderSpec("hf", str(dino)), "backbone").body
        add_lora(body, 8, 0, "DINOv2-small")
        bare = bare_training(body, 384, 224, torch.optim.AdamW)
        adapt = ["experiment=adapt", "dataset=cifar100", "dataset.n_max=150", "dataset.ratio=30", "backbone.refit=null"]
        rows = _rows("adapt", bare, Shared(), *adapt, f"backbone.model={dino}", "trainer.max_epochs=3")
        bare = bare_training(open_clip.create_model(CLIP).visual, 512, 224, torch.optim.SGD)
        finetune = ["experiment=finetune_3", "loss=ce", f"backbone.weights={clip}", "trainer.max_epochs=9"]
        rows += _rows("finetune_3", bare, Shared(), *finetune)
    print_table(_HEADER, rows, left=(0, 1))


def against_the_usual_script() -> None:
    shared = Shared()
    standard = ["experiment=standard", "dataset=cifar100"]
    train = settings_of(compose(standard)).data(shared).train
    assert isinstance(train.inputs, Images)
    usual = len(train.labels) / usual_epoch(train.inputs.decoded().items, train.labels)
    print_table(_HEADER, _rows("standard", usual, shared, *standard, "trainer.max_epochs=5"), left=(0, 1))
    print(f"The bare loop has {bare_training(ResNet32(), 64, 32, torch.optim.SGD):,.0f} images a second.")


def descent_against_the_cpu() -> None:
    descent = ["backbone=linear", "loss=focal", "solver=gd", "solver.curve=false", "trainer.max_epochs=1"]
    descent += ["trainer.check_val_every_n_epoch=1"]
    rows = []
    for shape in ((400, 250), (1000, 500), (2000, 1000), (8000, 1000), (20000, 1000)):
        labels = np.arange(shape[0]) % 10
        X = np.random.default_rng(0).normal(size=shape) + 3 * np.eye(10, shape[1])[labels]
        shared = Shared()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            np.savez(f"{folder}/X.npz", X_train=X, y_train=labels, X_test=X[:10] + 1, y_test=labels[:10])
            data = ["dataset=features", f"dataset.path={folder}/X.npz"]
            reports = [_run(shared, *data, *descent, f"trainer.accelerator={each}")[0] for each in ("cpu", "gpu")]
        rows.append([*shape, *(1e3 * each["seconds"] / each["steps"] for each in reports)])
    print_table(["rows", "columns", "ms a step on the CPU", "on the GPU"], rows)


def recipes_with_clip() -> None:
    recipes = {"frozen": ["encoder=clip", "loss.tuning=auto"]}
    recipes |= {name: [f"experiment={name}", "backbone=clip"] for name in ("lift", "adapt")}
    rows = []
    for name, overrides in recipes.items():
        _, test = _run(Shared(), "dataset=cifar100", *overrides)
        rows.append([name, test.balanced_error, test.worst_class_error])
    print_table(["CLIP on CIFAR-100-LT", "balanced error", "worst class"], rows)


def against_single_precision(epochs: int, seeds: Sequence[int]) -> None:
    shared = Shared()
    standard = ["experiment=standard", f"trainer.max_epochs={epochs}", f"backbone.warmup_epochs={epochs / 40}"]
    rows = []
    for precision in ("auto", "32-true"):
        runs = [_run(shared, *standard, f"trainer.precision={precision}", f"seed={seed}") for seed in seeds]
        accuracies = " ".join(f"{100 * (1 - test.balanced_error):.1f}" for _, test in runs)
        rows.append([precision, accuracies, statistics.median(report["seconds"] for report, _ in runs)])
    print_table(["precision", "accuracy by seed", "seconds"], rows)
