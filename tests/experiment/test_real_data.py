import numpy as np
import pytest
from helpers import job, sweep_results, train, wandb_runs

pytestmark = pytest.mark.shared


def worst(folder):
    return [results["test"]["worst_class_error"] for results in sweep_results(folder)]


def test_the_headline_command(tmp_path):
    train(tmp_path, "loss=ma", "dataset=cifar_lt", "-m", "loss.gamma=0,0.5,1")
    assert worst(tmp_path) == sorted(worst(tmp_path), reverse=True) == pytest.approx([1.0, 0.95, 0.82], abs=0.05)
    assert sum(run["type"] == "train" for run in wandb_runs(tmp_path)) == 3


def test_the_same_on_embeddings(tmp_path, shared):
    train(
        tmp_path,
        "dataset=features",
        f"dataset.path={shared}/cifar10-efficientnet.npz",
        "dataset.profile=exponential",
        "-m",
        "loss.gamma=0,0.5,1",
        "seed=0,1,2,3,4",
    )
    # One draw of a five-example class moves the worst class by 0.1, enough to swap the last two gammas.
    runs = [(results["config"]["loss"]["gamma"], results["test"]) for results in sweep_results(tmp_path)]
    errors = [np.mean([test["worst_class_error"] for gamma, test in runs if gamma == g]) for g in (0, 0.5, 1)]
    assert errors[0] > 0.95 and errors[0] > errors[1] > errors[2] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("name", ["mnist", "fashion_mnist"])
def test_torchvisions_layout(tmp_path, name):
    results = job(tmp_path, f"dataset={name}")
    assert sum(results["counts"]) == 1236 and results["test"]["balanced_error"] < 0.4


def test_margins_help_on_a_pretrained_encoder_and_features_are_encoded_once(tmp_path, shared):
    overrides = [
        "dataset=cifar_lt",
        "dataset.test_counts=100",
        "encoder=timm",
        f"encoder.weights={shared}/tf_efficientnet_lite0.safetensors",
        "encoder.size=128",
    ]
    plain = job(tmp_path / "ce", *overrides, "loss=ce")["test"]["worst_class_error"]
    assert train(tmp_path, *overrides, "hydra.run.dir=ma").stderr.count("Encoded 0 images") == 2
    assert worst(tmp_path / "ma")[0] < plain - 0.25
