"""Fine-tune the `clip` and `timm` backbones."""

import dataclasses
import time
from typing import Any

import torch

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.data.dataset import Split
from tailmargin.data.images import Images
from tailmargin.exceptions import InputError
from tailmargin.experiment.config import Config
from tailmargin.experiment.data import Data
from tailmargin.experiment.folder import NETWORK_MODEL
from tailmargin.experiment.method import make_loss
from tailmargin.experiment.model import Model, metrics
from tailmargin.experiment.problem import Problem, shared_encoder
from tailmargin.experiment.processes import Job, harness
from tailmargin.terminal import working
from tailmargin.training.callbacks import write_torch
from tailmargin.training.finetune import FineTuning, Recipe
from tailmargin.training.network import Network
from tailmargin.training.trainer import fitted


def make_network(config: Config, data: Data) -> Network:
    backbone = config["backbone"]
    if not isinstance(data.train.inputs, Images):
        raise InputError(
            f"backbone={backbone['name']} needs images, and dataset={config['dataset']['name']} has none. "
            "Choose an image dataset, or backbone=rbf."
        )
    return Network(
        shared_encoder(backbone, "backbone"),
        data.class_names,
        backbone["rho"],
        config["loss"]["name"] == "ldam",
        backbone["head_only"],
        backbone.get("templates"),
    )


def _encoded(network: Network, split: Split) -> Array:
    assert isinstance(split.inputs, Images)
    return network.encoder.features(split.inputs)


def initial_head(network: Network, data: Data) -> Problem:
    """A linear model on what the head sees before training. Descent stops early, which a small ridge stands for."""
    X = network.head_inputs(torch.from_numpy(_encoded(network, data.train))).numpy()
    return Problem(data, X, None, None, 0.03 * float(X.var(axis=0).sum()) or 1.0, False)


def as_model(network: Network, data: Data, train_scores: Array, test_scores: Array, solver: dict[str, Any]) -> Model:
    test, state = data.test, {name: tensor.cpu() for name, tensor in network.state_dict().items()}
    assert test is not None
    return Model(
        train_scores,
        lambda offsets: data.errors(test, test_scores - offsets),
        solver,
        lambda folder: write_torch(folder / NETWORK_MODEL, {"state_dict": state}),
    )


def train_network(
    config: Config, network: Network, data: Data, adjustment: Adjustment, job: Job, theory: dict[str, float]
) -> Model:
    backbone, train, test = config["backbone"], data.train, data.test
    assert test is not None
    if backbone["head_only"] and not backbone["augment"]:  # the features never change
        train, test = (dataclasses.replace(split, inputs=_encoded(network, split)) for split in (train, test))
    recipe = Recipe(
        **{field.name: {**backbone, "seed": config["seed"]}[field.name] for field in dataclasses.fields(Recipe)}
    )
    loss, start = make_loss(config, data, adjustment), time.perf_counter()

    def measure(scores: Array) -> dict[str, float]:
        return metrics("test", data.errors(test, scores - adjustment.offsets).to_dict(), data.class_names)

    module = FineTuning(network, train, test, loss, recipe, measure)
    with harness(config, job, theory) as settings, fitted(module, settings) as trainer, working("Scoring"):
        scores = module.scores(train), module.scores(test)
    log_losses = loss.log_losses(torch.from_numpy(scores[0]), torch.from_numpy(train.labels))
    report = {
        "name": "gd",
        "seconds": time.perf_counter() - start,
        "steps": trainer.global_step,
        "loss": float(log_losses.exp().mean()),
    }
    return as_model(network, data, *scores, report)
