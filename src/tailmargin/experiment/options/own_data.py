"""`dataset=` for a user's own files."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import signature
from pathlib import Path
from typing import Any

from tailmargin.checks import Array, choice, number
from tailmargin.data.dataset import Dataset
from tailmargin.data.dialect import Dialect
from tailmargin.data.features import from_arrays, load_features
from tailmargin.data.folder import load_folder
from tailmargin.data.grouping import NO_GROUPS, independent_rows
from tailmargin.data.images import Images
from tailmargin.data.kinds import checked_kinds
from tailmargin.data.lists import load_lists
from tailmargin.data.scaling import mixed_units
from tailmargin.data.splits import warn_of_repeats, with_test_share
from tailmargin.data.subfolders import folder_groups
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.options.datasets import RealData
from tailmargin.experiment.shared import Shared
from tailmargin.option import flag, key, user_function
from tailmargin.spelling import CONFIG_KEYS
from tailmargin.terminal import say

_USUAL_SHARE = 0.2


def _path(name: str, value: Any) -> Path:
    if value is None:
        raise InputError(f"This dataset needs {name}. Set it to your folder or file.")
    return Path(value)


def _name(name: str, value: Any) -> str:
    if isinstance(value, Sequence) and not isinstance(value, str):
        raise InputError(f"{name} takes one name; got {value}.")
    return str(value)


def _names(name: str, value: Any) -> list[str]:
    if value is None:
        return []
    return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


@dataclass(frozen=True, kw_only=True)
class OnDisk(RealData):
    path: Path = key(_path)
    test_share: float | None = key(number, above=0, below=1, optional=True)
    group: str | None = key(_name, optional=True)

    @property
    def title(self) -> str:
        return str(self.path)

    @property
    def keeps_together(self) -> bool:
        """Whether copies and groups stay on one side when test examples are held out."""
        return self.group != NO_GROUPS

    def load(self, shared: Shared, undersample: bool, linear: bool, indices: Array | None = None) -> Data:
        data = super().load(shared, undersample, linear, indices)
        if indices is not None and len(data.train.labels) < len(indices) and self.keeps_together:
            # A run of a release that split the rows one by one is scored on its own split.
            return replace(self, group=NO_GROUPS).load(shared, undersample, linear, indices)
        return data

    def select(self, source: Dataset, undersample: bool, indices: Array | None) -> Data:
        data = super().select(source, undersample, indices)
        copies_are_together = self.test_share is not None and self.keeps_together
        if indices is None and data.test is not None and not copies_are_together:
            warn_of_repeats(data.train, data.test, data.class_names)
        return replace(data, is_users=True)

    def with_groups(self, dataset: Dataset) -> Dataset:
        """Return the dataset with the groups that `group` asks for, where there are no columns for it to name."""
        train = dataset.train
        if isinstance(train.inputs, Images):
            groups = folder_groups(train, self.group, CONFIG_KEYS)
        else:
            choice("dataset.group", self.group, (None, NO_GROUPS))
            groups = None if self.group is None else independent_rows(len(train.labels))
        return replace(dataset, train=replace(train, groups=groups))

    def with_test(self, dataset: Dataset, other_way: str) -> Dataset:
        """Return the dataset with its groups and a test split. `other_way` says how it can have one of its own."""
        dataset = self.with_groups(dataset)
        if len(dataset.test.labels):
            self.check_share_is_unset()
            return dataset
        if self.test_share is None:
            raise InputError(
                f"{self.path} has no test examples. {other_way}, or hold some out with dataset.test_share=0.2."
            )
        return with_test_share(dataset, self.test_share, self.keeps_together)

    def check_share_is_unset(self) -> None:
        if self.test_share is not None:
            raise InputError("This dataset has test examples of its own. Leave out dataset.test_share.")


class Folder(OnDisk):
    names = ("folder",)

    def read(self) -> Dataset:
        return self.with_test(load_folder(self.path), "Put the class folders under train/ and test/")


@dataclass(frozen=True, kw_only=True)
class Lists(OnDisk):
    names = ("list",)

    train_list: Path = key(_path)
    test_list: Path | None = key(_path, optional=True)

    def read(self) -> Dataset:
        return self.with_test(load_lists(self.path, self.train_list, self.test_list), "Set dataset.test_list")


@dataclass(frozen=True, kw_only=True)
class Features(OnDisk):
    names = ("features",)

    standardise: bool = flag()

    def read(self) -> Dataset:
        return self.with_test(load_features(self.path, self.test_share is None), "Add X_test and y_test")

    def select(self, source: Dataset, undersample: bool, indices: Array | None) -> Data:
        data = super().select(source, undersample, indices)
        if not self.standardise:
            _warn_of_units(data, "Set dataset.standardise=true")
        return replace(data, standardise=self.standardise)


@dataclass(frozen=True, kw_only=True)
class TableRows(OnDisk):
    names = ("table",)

    label: str | None = key(_name, optional=True)
    text: list[str] = key(_names)
    image: str | None = key(_name, optional=True)
    with_columns: bool = flag()
    kinds: dict[str, str] = key(checked_kinds)
    ignore: list[str] = key(_names)
    test_path: Path | None = key(_path, optional=True)
    encoding: str | None
    decimal: str | None = key(choice, (".", ","), optional=True)
    dates: str | None = key(choice, ("dmy", "mdy"), optional=True)
    sheet: str | None = key(_name, optional=True)

    def read(self) -> Dataset:
        from tailmargin.data.encoded_columns import EncodedColumns  # they bring pandas, which is slow to import
        from tailmargin.data.labelled import read_labelled
        from tailmargin.data.table_set import table_dataset

        encoded = EncodedColumns.asked(self.text, self.image, self.with_columns, CONFIG_KEYS)
        dialect = Dialect(self.encoding, self.decimal, self.sheet, self.dates, bool(self.text), spelling=CONFIG_KEYS)
        training_dialect = replace(dialect, kinds=self.kinds)
        rows = read_labelled(self.path, self.label, training_dialect, self.ignore, encoded, self.group)
        if self.test_path is not None:
            self.check_share_is_unset()
            test = read_labelled(self.test_path, self.label, dialect, encoded=encoded, testing=True)
            return table_dataset(rows, test, self.keeps_together)
        if self.test_share is None:
            say(f"Testing on {_USUAL_SHARE:.0%} of each class. dataset.test_share or dataset.test_path changes that.")
        return table_dataset(rows, self.test_share or _USUAL_SHARE, self.keeps_together)


@dataclass(frozen=True, kw_only=True)
class Loader(RealData):
    """A user's function that returns the arrays of `dataset=features`."""

    marker = "loader"

    loader: str
    arguments: Mapping[str, Any]

    def __post_init__(self) -> None:
        # A loader that has an argument of such a name is given the key, and deals with it itself.
        for name, default in (("label_noise", None), ("unlabelled", "none")):
            if getattr(self, name) != default and self._takes(name):
                object.__setattr__(self, "arguments", {**self.arguments, name: getattr(self, name)})
                object.__setattr__(self, name, default)
        super().__post_init__()

    def _takes(self, argument: str) -> bool:
        try:
            signature(user_function("dataset.loader", self.loader)).bind_partial(**{argument: None})
        except TypeError:
            return False
        return True

    def read(self) -> Dataset:
        return from_arrays(user_function("dataset.loader", self.loader)(**self.arguments), self.loader)

    def select(self, source: Dataset, undersample: bool, indices: Array | None) -> Data:
        data = super().select(source, undersample, indices)
        _warn_of_units(data, "Standardise them in the loader")
        return replace(data, is_users=True, spelling=CONFIG_KEYS.without("group"))


def _warn_of_units(data: Data, fix: str) -> None:
    if cause := mixed_units(data.train.inputs):
        warnings.warn(f"{cause} {fix}, unless that is intended.", stacklevel=2)
