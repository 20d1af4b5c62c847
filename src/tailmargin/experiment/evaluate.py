"""Score a saved model again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.data.images import FULL_WHITE, Images
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.run import results_of
from tailmargin.experiment.settings import Settings
from tailmargin.experiment.shared import Shared
from tailmargin.runs.folder import INDICES, RunFolder
from tailmargin.runs.results import Results


def score_again(settings: Settings, stored: Results, folder: RunFolder) -> Results:
    """`stored`, with `train`, `test` and `confusion` computed afresh. Nothing is written."""
    saved, shared = folder.read(INDICES), Shared()
    data = _with_white(settings.data(shared, np.array(saved["indices"])), saved.get("white", FULL_WHITE))
    if data.class_names != stored.class_names or _identity(data.chosen()) != _identity(saved):
        raise InputError(f"The dataset has changed since {folder.path} was trained. Restore it, or train again.")
    learner, method = settings.learner(data, shared), settings.loss.method(data, stored.adjustment)
    fresh = results_of(learner.restore(method, folder.path), learner, method, None, {})
    return replace(stored, train=fresh.train, test=fresh.test, confusion=fresh.confusion)


def _with_white(data: Data, white: int) -> Data:
    """16-bit images are read as they were in training."""
    if not isinstance(data.train.inputs, Images) or data.test is None:
        return data
    train, test = (replace(images, white=white) for images in data.images("", ""))
    return replace(data, train=replace(data.train, inputs=train), test=replace(data.test, inputs=test))


def _identity(chosen: dict[str, Any]) -> list[Any]:
    return [chosen["indices"], chosen["labels"], [Path(file).name for file in chosen.get("files", [])]]
