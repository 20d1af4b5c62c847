"""A description of an encoder, from which it is built. Its library is imported only then."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tailmargin.encoders.encoder import Encoder


@dataclass(frozen=True)
class EncoderSpec:
    """The `model` of a `library`, which is "hf", "timm", "clip" or "own". It reads "images" or "texts", its `noun`.

    Attributes
    ----------
    size : the side of the images that it sees, or None for the model's own.
    prefix, revision : for "hf", what goes before each text, and the commit on the hub.
    weights, preprocess : for "timm" and "clip", a tag or a file, and the tag whose preprocessing a file has.
    own : for "own", the `network` node of the config, its image `size` and its `seed`.
    """

    library: str
    model: str
    noun: str = "images"
    size: int | None = None
    prefix: str | None = None
    revision: str | None = None
    weights: str | None = None
    preprocess: str | None = None
    own: dict[str, Any] | None = None

    @classmethod
    def of_own(cls, network: Mapping[str, Any], size: tuple[int, int], seed: int) -> "EncoderSpec":
        """Return the description of a user's own network, which sees images of this width and height."""
        return cls("own", str(network.get("_target_")), own={"network": dict(network), "size": size, "seed": seed})

    def build(self, key: str, offline: bool = False) -> "Encoder":
        """Return the encoder, from the download cache alone if `offline`.

        `key` is the config group or the option that named it, for messages.
        """
        if self.library == "hf":
            from tailmargin.encoders.hf import load_hf

            key = f"{key}.model" if key.isidentifier() else key
            return load_hf(self.model, self.noun, key, self.size, self.prefix, self.revision, offline)
        if self.library == "timm":
            from tailmargin.encoders.timm import load_timm

            return load_timm(self.model, self.weights, self.size, key, self.preprocess)
        if self.library == "clip":
            from tailmargin.encoders.clip import load_clip

            return load_clip(self.model, self.weights, self.size, key, self.preprocess)
        from tailmargin.encoders.own import load_own

        assert self.own is not None
        width, height = self.own["size"]
        return load_own(self.own["network"], (width, height), self.own["seed"])


def located(model: str) -> str:
    """Return a file or a folder by its absolute path, and a name on the hub as it is."""
    path = Path(model).expanduser()
    return str(path.absolute()) if path.exists() else model
