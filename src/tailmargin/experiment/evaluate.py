"""Score a run's saved model again, on the run's own data."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.examples.images import FULL_WHITE, Images
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError, Notes, warn_of
from tailmargin.experiment.data import Data
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.settings import Settings
from tailmargin.experiment.shared import Shared
from tailmargin.geometry.scaling import Scaling
from tailmargin.model.loading import open_model
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.runs.folder import INDICES, RunFolder
from tailmargin.runs.results import Results, Section
from tailmargin.tables.dialect import Dialect
from tailmargin.terminal import working


def score_again(settings: Settings, stored: Results, folder: RunFolder, encoder: str | None, trust: bool) -> Results:
    """Return the `stored` results with `train`, `test` and `confusion` computed afresh. Nothing is written.

    `encoder` is where the run's pretrained encoder is now, if it has moved. `trust` lets the model run its code.
    """
    chosen = folder.read(INDICES)
    shared = Shared()
    try:
        data = settings.data(shared, np.array(chosen["indices"]))
    except InputError as error:
        raise InputError(
            f"Scoring {folder.path} again needs the data that it was trained on, unless labelled data follows it as "
            f"SOURCE. {error}"
        ) from None
    data = _with_white(data, chosen.get("white", FULL_WHITE))
    if data.class_names != stored.class_names or _identity(data.chosen()) != _identity(chosen):
        raise InputError(f"The dataset has changed since {folder.path} was trained. Restore it, or train again.")

    def rebuild() -> tuple[Reader, Scaling, Array]:
        learner = settings.learner(replace(data, released=True), shared)
        assert isinstance(learner, KernelLearner)
        return learner.features.reader, learner.features.scaling, learner.features.train

    model = open_model(folder.path, encoder, "--encoder", trust, rebuild)
    train = _errors(model, data, data.train, settings)
    if data.test is not None:
        test = _errors(model, data, data.test, settings)
    else:
        assert data.sample is not None
        scorer = model.scorer
        test = Errors(data.sample.errors(scorer.weights, scorer.bias - scorer.offsets).confusion, data.counts)

    unchecked_encoder = isinstance(model.reader, EncoderReader) and "encoder" not in chosen
    if unchecked_encoder and not np.allclose(train.class_error, stored.train.class_error):
        warnings.warn(
            f"The training errors differ from those that {folder.path} stored, so its encoder has probably changed "
            "and these scores are not valid.",
            stacklevel=2,
        )
    return replace(stored, train=Section.of(train), test=Section.of(test), confusion=test.confusion.round(6))


def _errors(model: Model, data: Data, examples: Examples, settings: Settings) -> Errors:
    notes = Notes()
    if isinstance(model.reader, EncoderReader):
        blocks = model.score_features(model.reader.features(examples.inputs, settings.trainer.devices()))
    else:
        blocks = model.score_blocks(examples.inputs, notes, Dialect())
    with working("Scoring"):
        winners = np.concatenate([rows.scores.argmax(axis=1) for rows in blocks])
    warn_of(notes)
    return Errors.from_predictions(examples.labels, winners, data.counts)


def _with_white(data: Data, white: int) -> Data:
    """Return the data with its 16-bit images read as they were in training."""
    if not isinstance(data.train.inputs, Images) or data.test is None:
        return data
    train, test = (replace(each, inputs=replace(each.inputs, white=white)) for each in (data.train, data.test))
    return replace(data, train=train, test=test)


def _identity(chosen: dict[str, Any]) -> list[Any]:
    """Return what must agree for two lists of training examples to be the same, wherever their files now are."""
    return [chosen["indices"], chosen["labels"], [Path(file).name for file in chosen.get("files", [])]]
