"""The examples that a config asks for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tailmargin.checks import Array, choice, class_counts, vector, whole
from tailmargin.data.dataset import Dataset, Split, class_indices
from tailmargin.data.features import from_arrays, load_features
from tailmargin.data.folder import load_folder
from tailmargin.data.named import NAMED, load_digits, load_named
from tailmargin.data.profiles import PROFILES, profile_counts
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.experiment.config import Config
from tailmargin.experiment.shared import shared
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.simulate import Sample

_SELECTION = ("counts", "profile", "n_max", "ratio", "classes", "test_counts", "seed")


@dataclass(frozen=True, eq=False)
class Data:
    """`counts` are the class sizes before any undersampling. A linear predictor on a `sample` needs no `test` split."""

    class_names: list[str]
    counts: Array
    train: Split
    test: Split | None
    sample: Sample | None = None

    def errors(self, split: Split, scores: Array) -> Errors:
        return Errors.from_predictions(split.labels, scores.argmax(axis=1), self.counts)


def data_key(config: Config) -> list[Any]:
    """All that the data depends on."""
    dataset = config["dataset"]
    return [dataset, config["loss"]["name"] == "undersample", dataset["name"] == "gmm" and config["backbone"]["name"]]


def load_data(config: Config, indices: Array | None = None) -> Data:
    """`indices` replaces the random choice of training examples by a saved one."""
    dataset, undersample = config["dataset"], config["loss"]["name"] == "undersample"
    if dataset["name"] == "gmm":
        return shared("data", data_key(config), lambda: _simulated(dataset, undersample, config["backbone"]["name"]))
    origin = {key: value for key, value in dataset.items() if key not in _SELECTION}
    source = shared("source", origin, lambda: _source(origin))
    key = [data_key(config), None if indices is None else indices.tolist()]
    return shared("data", key, lambda: _select(source, dataset, undersample, indices))


def user_function(key: str, path: str) -> Callable[..., Any]:
    """The function that a config names, from an installed package or the working folder."""
    import sys
    from pkgutil import resolve_name

    if "" not in sys.path:
        sys.path.append("")
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import {key}={path} ({error}). Give module.function, importable from here.") from None


def _source(origin: Config) -> Dataset:
    name = origin["name"]
    if "loader" in origin:
        arguments = {key: value for key, value in origin.items() if key not in ("name", "loader")}
        return from_arrays(user_function("dataset.loader", origin["loader"])(**arguments), origin["loader"])
    if name in ("folder", "features"):
        if origin["path"] is None:
            raise InputError(
                f"dataset={name} needs dataset.path. Set it to your {'folder' if name == 'folder' else '.npz file'}."
            )
        return (load_folder if name == "folder" else load_features)(Path(origin["path"]))
    choice("dataset.name", name, ("gmm", "digits", "cifar_lt", *NAMED, "folder", "features"))
    return load_digits() if name == "digits" else load_named("cifar10" if name == "cifar_lt" else name)


def _select(source: Dataset, dataset: Config, undersample: bool, indices: Array | None) -> Data:
    if dataset["classes"] is not None:
        source = source.keep(dataset["classes"])
    names, c = source.class_names, len(source.class_names)
    if c < 2:
        raise InputError("The dataset has only one class; it needs at least two.")
    if not source.counts.all():
        raise InputError(
            f"Class {names[source.counts.argmin()]!r} of {dataset.get('path') or dataset['name']} has no "
            "training examples. Add some, or leave it out with dataset.classes."
        )
    choice("dataset.profile", dataset["profile"], PROFILES)
    if dataset["counts"] is not None:
        key, counts = "dataset.counts", class_counts("dataset.counts", dataset["counts"])
    elif dataset["profile"] == "all":
        key, counts = "dataset.profile", source.counts
    else:
        key, counts = "dataset.n_max", profile_counts(dataset["profile"], c, dataset["n_max"], dataset["ratio"])
    train = source.subset(source.train, counts, dataset["seed"], key)
    if indices is not None:
        rows = np.minimum(np.searchsorted(source.train.indices, indices), len(source.train.indices) - 1)
        train = source.train.take(rows)
    elif undersample:
        train = source.subset(source.train, np.full(c, counts.min()), dataset["seed"], key)
    test = source.test
    if dataset["test_counts"] is not None:
        # The same test examples for every seed, so that runs differ in their training alone.
        test = source.subset(test, _test_counts(dataset["test_counts"], c), 0, "dataset.test_counts")
    if not len(test.labels):
        raise InputError(f"{dataset.get('path') or dataset['name']} has no test examples of these classes. Add some.")
    if untested := [name for k, name in enumerate(names) if k not in test.labels]:
        warnings.warn(f"No test examples of {', '.join(untested)}; the summaries leave such classes out.", stacklevel=2)
    return Data(names, counts, train, test)


def _test_counts(value: Any, classes: int, least: int = 0) -> Array:
    counts = value if isinstance(value, list) else [value] * classes
    if len(counts) != classes:
        raise InputError(f"dataset.test_counts has {len(counts)} entries for {classes} classes. Give one for each.")
    return np.array([whole("dataset.test_counts", item, least) for item in counts])


def _mixture(dataset: Config) -> tuple[list[str], Mixture]:
    signals, gram = (None if dataset["gram"] is not None else dataset["signals"]), dataset["gram"]
    choice("dataset.profile", dataset["profile"], PROFILES[:-1])
    if dataset["counts"] is not None:
        counts = class_counts("dataset.counts", dataset["counts"])
        if (dataset["profile"], dataset["n_max"], dataset["ratio"]) != ("exponential", 200, 40):
            raise InputError(
                "dataset.profile, n_max and ratio have no effect while dataset.counts is set, as it is by "
                "default for gmm. Add dataset.counts=null."
            )
    else:
        classes = next((len(given) for given in (gram, signals) if isinstance(given, list)), 4)
        counts = profile_counts(dataset["profile"], classes, dataset["n_max"], dataset["ratio"])
    if isinstance(signals, list) and len(vector("dataset.signals", signals, least=0)) != len(counts):
        raise InputError(
            f"dataset.signals has {len(signals)} entries and dataset.counts has {len(counts)}. "
            "Give one of each for every class."
        )
    try:
        mixture = Mixture(counts, signals, dataset["dim"], gram)
    except InputError as error:
        raise InputError(f"dataset.{error}" if str(error)[0].islower() else str(error)) from None
    names = [str(k) for k in range(len(counts))]
    if dataset["classes"] is None:
        return names, mixture
    kept = class_indices(names, dataset["classes"])
    return [names[k] for k in kept], Mixture(counts[kept], dim=mixture.dim, gram=mixture.gram[np.ix_(kept, kept)])


def _simulated(dataset: Config, undersample: bool, backbone: str) -> Data:
    names, mixture = _mixture(dataset)
    counts = mixture.counts
    if undersample:
        mixture = Mixture(np.full(len(counts), counts.min()), dim=mixture.dim, gram=mixture.gram)
    sample = Sample.draw(mixture, dataset["seed"])
    if backbone == "linear":
        return Data(names, counts, Split.of(sample.features, sample.labels), None, sample)
    test = Split.of(*sample.test_points(_test_counts(dataset["test_counts"], len(counts), 1), dataset["seed"]))
    return Data(names, counts, Split.of(np.pad(sample.features, ((0, 0), (0, 1))), sample.labels), test, sample)
