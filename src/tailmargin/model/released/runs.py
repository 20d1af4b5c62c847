"""Runs of releases that stored only weights: a `model.npz` of format 1 or 2, or a `model.pt`.

The rest of the model is pieced together from the run's config and results, where they hold enough.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import DEFAULT_MODELS, EncoderSpec
from tailmargin.examples.images import FULL_WHITE, Images
from tailmargin.exceptions import InputError
from tailmargin.geometry.scaling import Scaling
from tailmargin.margin.kernels import Kernel
from tailmargin.model.file_format import Arrays
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.pixels import PixelReader
from tailmargin.model.scorer import Scorer
from tailmargin.option import build_target
from tailmargin.runs.config import upgraded
from tailmargin.runs.folder import INDICES, MODEL, NETWORK_WEIGHTS, RESULTS, RunFolder
from tailmargin.runs.results import INITIAL_FEATURES, Results
from tailmargin.runs.trust import allow_code

# Reads the run's training data again, and returns its reader, its scaling and its scaled features (N, d).
Rebuild = Callable[[], tuple[Reader, Scaling, Array]]

_NAMED_SIDES = {"digits": 8, "mnist": 28, "fashion_mnist": 28, "cifar10": 32, "cifar100": 32, "cifar_lt": 32}


def released_run_model(folder: RunFolder, arrays: Arrays | None, trust: bool, rebuild: Rebuild | None) -> Model:
    """Return the model of a finished run, whose `model.npz` holds `arrays` if it has one."""
    run = _Run(folder)
    if "optimizer" in run.config["backbone"]:
        reader, scorer = run.network(trust)
    elif arrays is None:
        raise InputError(f"{folder.path} has no {MODEL}. Restore it, or train the run again.")
    else:
        reader, scorer = run.kernel_machine(arrays, rebuild)
    results = run.results
    is_of_this_model = results.theory is not None and results.theory.source != INITIAL_FEATURES
    return Model(
        reader,
        replace(scorer, offsets=results.adjustment.offsets),
        np.array(results.class_names),
        label=run.label,
        errors=results.estimate or (results.theory if is_of_this_model else None),
        settings_={**(results.kernel or {}), **(results.auto or {})},
    )


class _Run:
    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.results = Results.read(folder.path / RESULTS)
        self.config = upgraded(self.results.config)
        self.chosen = folder.read(INDICES)
        self.white = self.chosen.get("white", FULL_WHITE)
        dataset = self.config["dataset"]
        # A user's loader may have any name, and arguments with the names of our keys.
        self.dataset = {"name": "loader"} if "loader" in dataset else dataset
        self.label = str(self.dataset.get("label") or "label")
        self.text = () if self.dataset.get("text") is None else (str(self.dataset["text"]),)

    def kernel_machine(self, arrays: Arrays, rebuild: Rebuild | None) -> tuple[Reader, Scorer]:
        """Return the reader and the scorer of a `linear` or `rbf` run."""
        weights = arrays["weights"]
        width = None if np.isnan(arrays["width"]) else float(arrays["width"])
        points = arrays.get("landmarks")
        if rebuild is not None:
            reader, scaling, features = rebuild()
            points = features if points is None else points
            basis = features.shape[1] if width is None else len(points)
            if len(weights) != basis or points.shape[1] != features.shape[1]:
                raise InputError(
                    f"The features have changed since {self.folder.path} was trained. Restore them, or train again."
                )
        elif width is not None and points is None:
            raise self._lacks("the training examples that its RBF kernel compares new ones with")
        else:
            feature_count = len(weights) if points is None else points.shape[1]
            reader = self._fixed_reader(feature_count)
            scaling = Scaling.none(feature_count)
        kernel = None if width is None else Kernel(points, width)
        return reader, Scorer(scaling, kernel, weights, arrays["bias"], np.zeros(len(arrays["bias"])))

    def network(self, trust: bool) -> tuple[Reader, Scorer]:
        """Return the reader and the scorer of a fine-tuned run. `trust` allows its loss to be built."""
        from tailmargin.encoders.torch_files import read_torch

        backbone = self.config["backbone"]
        stored = read_torch(self.folder.path / NETWORK_WEIGHTS)
        state = {
            name: (tensor.float() if tensor.is_floating_point() else tensor).numpy()
            for name, tensor in stored["state_dict"].items()
        }
        body = {name.removeprefix("body."): each for name, each in state.items() if name.startswith("body.")}
        adapter_rank = int(backbone["adapter_rank"]) if backbone["adapter"] == "lora" else None
        spec = self._spec(backbone)
        reader = EncoderReader(
            SavedEncoder(spec, stored.get("pretrained"), None, adapter_rank, body), self.text, self.white
        )

        if backbone["refit"]:  # the head is a margin solution, whose scores are not logits
            return reader, replace(Scorer.of_head(state["weights"], state["bias"], None, False), temperature=None)
        cosine = 1.0 if self._loss_wants_cosines(trust) else backbone["cosine_scale"]
        unit_length = cosine is not None or (spec.library == "clip" and backbone["head"] != "exact")
        return reader, Scorer.of_head(state["weights"], state["bias"], cosine, unit_length)

    def _fixed_reader(self, feature_count: int) -> Reader:
        """Return the reader that gave a `linear` or `rbf` run its features."""
        name = self.dataset["name"]
        encoder = self.config["encoder"]
        if encoder["name"] != "pixels":
            return EncoderReader(SavedEncoder(self._spec(encoder)), self.text, self.white)
        if name == "table":
            raise self._lacks("how it turned the table's columns into features")
        if self.dataset.get("standardise"):
            raise self._lacks("the means and deviations that it standardised the features with")
        if name not in (*_NAMED_SIDES, "folder", "list"):
            return MatrixReader(feature_count, released=True)
        size = self._image_size(encoder)
        return PixelReader(size, "L" if feature_count == size[0] * size[1] else "RGB", self.white)

    def _spec(self, node: dict[str, Any]) -> EncoderSpec:
        """Return the encoder that the config's `encoder` or `backbone` node names."""
        if "network" in node:
            return EncoderSpec.of_own(node["network"], self._image_size(node), self.config["seed"])
        if node["name"] != "hf":
            return EncoderSpec(
                node["name"], node["model"], size=node["size"], weights=node["weights"], preprocess=node["preprocess"]
            )
        noun = "texts" if self.text else "images"
        prefix = None if node["prefix"] is None else str(node["prefix"])
        return EncoderSpec("hf", str(node["model"] or DEFAULT_MODELS[noun]), noun, node["size"], prefix, released=True)

    def _image_size(self, node: dict[str, Any]) -> tuple[int, int]:
        """Return the width and height that the images were resized to, which by default was their own."""
        side = node["size"] or _NAMED_SIDES.get(self.dataset["name"])
        if side:
            return side, side
        try:
            return Images(np.array(self.chosen["files"], dtype=object), self.white).natural_size()
        except InputError:
            raise self._lacks("the size of its training images, which are no longer where they were") from None

    def _loss_wants_cosines(self, trust: bool) -> bool:
        node = {key: value for key, value in self.config["loss"].items() if key != "name"}
        if "_target_" not in node:
            return False
        allow_code(self.folder, node, trust)
        return bool(getattr(build_target("loss", node, counts=self.results.counts), "cosine", False))

    def _lacks(self, what: str) -> InputError:
        return InputError(
            f"{self.folder.path} cannot predict, because the release that trained it did not store {what}. "
            "Train it again in a new folder. `tailmargin evaluate` still scores it on its own test set."
        )
