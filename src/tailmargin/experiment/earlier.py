"""The finished run that `backbone.start` names, for methods in two stages."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.model.loading import model_of_run
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.scorer import Scorer
from tailmargin.runs.config import Config
from tailmargin.runs.folder import INDICES, RunFolder

_USUAL_SCALE = 30.0  # LDAM's, for a user's loss that has no key `scale`


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """Its trained body, as it was `saved` and as an `encoder`, and its `head`."""

    saved: SavedEncoder
    encoder: Encoder
    head: Scorer

    @classmethod
    def at(cls, path: Path, untrained: Encoder, data: Data, seed: int) -> "EarlierRun":
        """Return the run at `path`, or of a sweep there with this `seed`. It must be of the same network and data.

        Only its weights are read, into a copy of the `untrained` network. No code that it names is run.
        """
        folder = RunFolder.of_seed(path, seed)
        record = folder.record()
        title = f"backbone.start={folder.path}"
        if "optimizer" not in record["config"]["backbone"]:
            raise InputError(f"{title} trained no network. Give a run of one, such as experiment=standard.")
        model = model_of_run(folder)
        assert isinstance(model.reader, EncoderReader)
        began_with = f"It was started with: {' '.join(record['overrides'])}"

        ours = set(zip(data.train.indices.tolist(), data.train.labels.tolist()))
        chosen = folder.read(INDICES)
        theirs = set(zip(chosen["indices"], chosen["labels"]))
        is_undersampled = len(ours) < data.counts.sum() or record["config"]["loss"].get("name") == "undersample"
        is_same_draw = ours == theirs or (is_undersampled and (ours <= theirs or theirs <= ours))
        if list(map(str, model.classes_)) != data.class_names or not is_same_draw:
            raise InputError(f"{title} trained on other examples. Give this run its dataset and seed. {began_with}")

        saved = model.reader.saved
        try:
            encoder = saved.restored(replace(untrained, body=copy.deepcopy(untrained.body)), "backbone.model")
        except InputError:
            raise InputError(f"{title} is another network. Give this run its backbone. {began_with}") from None
        return cls(saved, replace(encoder, origin="run"), _as_logits(model.scorer, record["config"]["loss"]))


def _as_logits(head: Scorer, loss: Config) -> Scorer:
    """Return the `head` with the scale of its `loss`, if it gives bare cosines, which are too flat as logits."""
    if not head.unit_length or not np.allclose(np.linalg.norm(head.weights, axis=0), 1):
        return head
    scale = loss.get("scale")
    return replace(head, weights=head.weights * (scale if isinstance(scale, int | float) else _USUAL_SCALE))
