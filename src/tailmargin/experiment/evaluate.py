"""Score a saved model again."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.data.images import Images
from tailmargin.exceptions import InputError
from tailmargin.experiment import kernel_training
from tailmargin.experiment.config import NETWORKS, checked
from tailmargin.experiment.data import Data, load_data
from tailmargin.experiment.folder import INDICES, KERNEL_MODEL, NETWORK_MODEL, RESULTS, RunFolder
from tailmargin.experiment.inputs import changed_input, fingerprints
from tailmargin.experiment.problem import Predictor, load_problem
from tailmargin.experiment.run import scored
from tailmargin.terminal import working


def evaluate(path: Path) -> dict[str, Any]:
    """The run's results, with `train`, `test` and `confusion` computed afresh. Nothing is written."""
    folder = RunFolder.holding(path)
    if not (folder.path / RESULTS).exists():
        raise InputError(f"{folder.path} did not finish. Continue it with: python train.py resume={folder.path}")
    results, saved = folder.read(RESULTS), folder.read(INDICES)
    config = checked(results["config"])
    data = load_data(config, np.array(saved["indices"]))
    if data.class_names != results["class_names"] or not _same_examples(data, saved):
        raise InputError(f"The dataset has changed since {folder.path} was trained. Restore it, or train again.")
    if key := changed_input(folder.record(), fingerprints(config)):
        warnings.warn(
            f"What {key} holds has changed since {folder.path} was trained. "
            "The scores are valid only if the change is to the test examples alone.",
            stacklevel=2,
        )
    if config["backbone"]["name"] in NETWORKS:
        from tailmargin.experiment.network_training import as_model, make_network
        from tailmargin.training.callbacks import read_torch
        from tailmargin.training.encoders import best_device

        network = make_network(config, data)
        network.load_state_dict(read_torch(folder.path / NETWORK_MODEL)["state_dict"])
        network.to(best_device())
        assert data.test is not None
        with working("Scoring"):
            model = as_model(
                network, data, network.scores(data.train.inputs), network.scores(data.test.inputs), results["solver"]
            )
    else:
        predictor, width = Predictor.load(folder.path / KERNEL_MODEL)
        problem = load_problem({**config, "backbone": {**config["backbone"], "width": width}}, data)
        if len(predictor.weights) != problem.kernel.points.shape[1 if width is None else 0]:
            raise InputError(
                f"The features have changed since {folder.path} was trained. Restore them, or train again."
            )
        model = kernel_training.as_model(problem, predictor, results["solver"])
    return {**results, **scored(model, data, Adjustment(**results["adjustment"]))}


def _same_examples(data: Data, saved: dict[str, Any]) -> bool:
    inputs = data.train.inputs
    files = inputs.items.tolist() if isinstance(inputs, Images) and inputs.in_files else []
    same_files = [Path(file).name for file in files] == [Path(file).name for file in saved.get("files", [])]
    return same_files and (data.train.indices.tolist(), data.train.labels.tolist()) == (
        saved["indices"],
        saved["labels"],
    )
