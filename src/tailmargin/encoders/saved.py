"""An encoder as a model remembers it: how to build it again, and how to tell that it is the same one."""

import copy
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.spec import EncoderSpec, located
from tailmargin.exceptions import InputError
from tailmargin.terminal import working

if TYPE_CHECKING:
    from torch import nn

    from tailmargin.encoders.encoder import Encoder

_SAMPLE_TOLERANCE = 0.01  # the relative change in features that other hardware and library versions may make


@dataclass(frozen=True, eq=False)
class SavedEncoder:
    """The pretrained encoder `spec`, with any weights that fine-tuning changed.

    Attributes
    ----------
    checksum : of the pretrained weights. It is None if `state` replaces them all, or if it was never recorded.
    sample : the features of one fixed example, which show a change of preprocessing or pooling.
    adapter_rank : that of the LoRA adapters, if there are any.
    state : the trained weights and statistics by their names in torch. With a `checksum`, only those that changed.
    """

    spec: EncoderSpec
    checksum: str | None = None
    sample: list[float] | None = None
    adapter_rank: int | None = None
    state: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def frozen(cls, spec: EncoderSpec, encoder: "Encoder") -> "SavedEncoder":
        """Return the record of an `encoder` that was built from `spec` and is used as it is."""
        spec = replace(spec, prefix=getattr(encoder.batch, "prefix", None), revision=encoder.revision)
        return cls(spec, encoder.checksum, encoder.sample_features().tolist())

    @classmethod
    def fine_tuned(
        cls,
        spec: EncoderSpec,
        encoder: "Encoder",
        body: "nn.Module",
        adapter_rank: int | None,
        changed: Collection[str],
    ) -> "SavedEncoder":
        """Return the record of an `encoder` whose network was trained into `body`, in the tensors named `changed`."""
        pretrained = cls.frozen(spec, encoder)
        body = copy.deepcopy(body).cpu().float().eval()
        state = {name: tensor.numpy() for name, tensor in body.state_dict().items()}
        sample = replace(encoder, body=body).sample_features().tolist()
        is_mostly_changed = 2 * sum(state[name].size for name in changed) > sum(each.size for each in state.values())
        if encoder.origin != "published" or (is_mostly_changed and adapter_rank is None):
            return cls(pretrained.spec, None, sample, adapter_rank, state)
        return cls(pretrained.spec, pretrained.checksum, sample, adapter_rank, {name: state[name] for name in changed})

    def moved_to(self, place: str) -> "SavedEncoder":
        """Return the same encoder at another `place`: a folder or a name on the hub, or a file of weights."""
        spec = self.spec
        place = located(place)
        if spec.own is not None or place == spec.model:
            return self
        if spec.library != "hf" and Path(place).is_file() and not place.endswith(".json"):
            return replace(self, spec=replace(spec, weights=place))
        return replace(self, spec=replace(spec, model=place, revision=None))

    def load(self, option: str) -> "Encoder":
        """Return the encoder as it was in training, or raise if that is not to be had.

        `option` is how the user would say where it has moved.
        """
        with working(f"Loading {self.spec.model}"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # any advice was for the training, and the checks below settle it
            encoder = self._first_that_matches(option)
        if self.checksum is None and not self.state:
            warnings.warn(
                f"This run did not record the weights of {self.spec.model}, so a change to them would go unnoticed.",
                stacklevel=2,
            )
        return encoder

    def _first_that_matches(self, option: str) -> "Encoder":
        """Return the encoder from the download cache if it is there, and else from wherever it came."""
        for spec in self._cached_versions():
            try:
                return self.restored(build_encoder(spec, option, offline=True), option)
            except InputError:
                continue  # that copy is incomplete, or of another commit
        return self.restored(build_encoder(self.spec, option), option)

    def _cached_versions(self) -> Iterator[EncoderSpec]:
        """Yield the encoder at each commit that is worth trying from the download cache."""
        if self.spec.library != "hf" or Path(self.spec.model).is_dir():
            return
        from tailmargin.encoders.hub import cached_commits

        for commit in [self.spec.revision] if self.spec.revision else cached_commits(self.spec.model):
            yield replace(self.spec, revision=commit)

    def restored(self, encoder: "Encoder", option: str) -> "Encoder":
        """Return a newly built `encoder` with the fine-tuned weights in it, after checking that it is the right one."""
        name = self.spec.model
        fix = f"Give {option} the copy that the model was trained with, or train it again."
        if self.spec.library == "own":
            fix = "Restore its code, or train the model again."
        if self.checksum is not None and encoder.checksum != self.checksum:
            trained = "the adapters were trained on" if self.adapter_rank else "the model was trained with"
            raise InputError(f"The weights of {name} differ from those that {trained}. {fix}")
        if self.state:
            try:
                encoder = self._with_state(encoder)
            except RuntimeError:
                raise InputError(f"The layers of {name} differ from those that were fine-tuned. {fix}") from None
        if self.sample is not None and not gives_sample(encoder, self.sample):
            raise InputError(f"The preprocessing or pooling of {name} has changed since the model was trained. {fix}")
        return encoder

    def _with_state(self, encoder: "Encoder") -> "Encoder":
        import torch

        from tailmargin.encoders.adapters import add_lora

        if self.adapter_rank is not None:
            add_lora(encoder.body, self.adapter_rank, 0, encoder.name)
        state: dict[str, Any] = {name: torch.tensor(weights) for name, weights in self.state.items()}
        if self.checksum is not None:
            pretrained = {name: weights for name, weights in encoder.body.state_dict().items() if "lora_" not in name}
            state = pretrained | state
        encoder.body.load_state_dict(state)
        return replace(encoder, adapter_rank=self.adapter_rank)  # without what was cached of the earlier weights


def gives_sample(encoder: "Encoder", sample: list[float]) -> bool:
    """Return whether an encoder's features of the fixed example are still this `sample`."""
    features = encoder.sample_features()
    if len(features) != len(sample):
        return False
    return bool(np.linalg.norm(features - sample) <= _SAMPLE_TOLERANCE * np.linalg.norm(features))
