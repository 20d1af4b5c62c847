"""A description of an encoder, from which it can be built."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tailmargin.encoders.precision import SINGLE
from tailmargin.files import LOCAL_MODEL

LIBRARIES = ("hf", "timm", "clip", "own", "resnet32")
DEFAULT_MODELS = {"images": "facebook/dinov2-small", "texts": "sentence-transformers/all-MiniLM-L6-v2"}
MULTILINGUAL_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"  # which messages suggest
NO_WEIGHTS = "none"  # the `weights` of a timm model that is trained from scratch
_BESIDE_MODEL = "<model>/"


@dataclass(frozen=True)
class EncoderSpec:
    """The `model` of a `library`, which is one of `LIBRARIES`. It reads "images" or "texts", its `noun`.

    Attributes
    ----------
    size : the side of the images that it sees, or None for the model's own.
    prefix, revision : for "hf", what goes before each text, and the commit on the hub.
    weights, preprocess : for "timm" and "clip", a tag or a file, and the tag whose preprocessing a file has.
    own : for "own", the `network` node of the config. For that and "resnet32", the images' `size` and a `seed`.
    crop : whether it may cut off an image's edges, as most models' own preprocessing does. If not, it squeezes them in.
    released : whether to read an "hf" model as formats 1 to 3 did. They took an image's first token whatever it was,
        and passed over a model's own code and all sentence-transformers settings but plain pooling.
    precision : what it computes in while it is frozen, which is one of `PRECISIONS`.
    seed : decides the weights of a timm model that has none. It is not stored, since a model holds them as trained.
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
    crop: bool = True
    released: bool = False
    precision: str = SINGLE
    seed: int = 0

    @classmethod
    def of_own(cls, network: Mapping[str, Any], size: tuple[int, int], seed: int) -> "EncoderSpec":
        """Return the description of a user's own network, which sees images of this width and height."""
        return cls("own", str(network.get("_target_")), own={"network": dict(network), "size": size, "seed": seed})

    def with_seed(self, seed: int) -> "EncoderSpec":
        """Return the description with this `seed` if its weights are random. Others are the same for every seed."""
        return replace(self, seed=seed) if self.weights == NO_WEIGHTS else self

    def with_paths(self, changed: Callable[[str], str]) -> "EncoderSpec":
        """Return the description with each text `changed` that may be a path, also among an own network's arguments."""

        def walked(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: walked(item) for key, item in value.items()}
            if isinstance(value, list):
                return list(map(walked, value))
            return changed(value) if isinstance(value, str) else value

        return replace(self, model=walked(self.model), weights=walked(self.weights), own=walked(self.own))


def stored_path(text: str, model_file: Path) -> str:
    """Return an absolute path as it is reached from the folder of a model's file, and any other text as it is."""
    path = text.removeprefix(LOCAL_MODEL)
    if not os.path.isabs(path):
        return text
    try:
        relative = os.path.relpath(path, model_file.resolve().parent)
    except ValueError:  # on Windows, they are on different drives
        relative = os.path.basename(path)
    return text.removesuffix(path) + _BESIDE_MODEL + Path(relative).as_posix()


def found_path(text: str, model_file: Path) -> str:
    """Return the path that `stored_path` was given, for a model's file that may have moved along with it."""
    prefix, is_path, relative = text.partition(_BESIDE_MODEL)
    return prefix + os.path.normpath(model_file.resolve().parent / relative) if is_path else text


def located(model: str) -> str:
    """Return a file or a folder by its absolute path, and a name on the hub as it is."""
    path = Path(model).expanduser()
    return str(path.absolute()) if path.exists() else model
