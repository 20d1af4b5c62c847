"""`dataset=` for a user's own files."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import signature
from pathlib import Path
from typing import Any

from tailmargin.checks import Array, choice, number
from tailmargin.datasets.arrays import from_arrays, load_features
from tailmargin.datasets.folder import load_folder
from tailmargin.datasets.lists import load_lists
from tailmargin.datasets.subfolders import folder_groups
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import NO_GROUPS, Examples, Split, in_canonical_order, independent_rows
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.grouping import screened
from tailmargin.experiment.options.datasets import RealData
from tailmargin.experiment.shared import Shared
from tailmargin.files import read_arrays
from tailmargin.flaws.interpolation import find_parents
from tailmargin.flaws.splits import checked_test, hold_out
from tailmargin.geometry.scaling import mixed_units
from tailmargin.option import flag, key, user_function
from tailmargin.spelling import CONFIG_KEYS
from tailmargin.tables.dialect import RULES, Dialect, checked_separator
from tailmargin.tables.kinds import checked_kinds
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
    rules: int = key(choice, (RULES - 1, RULES))

    @property
    def title(self) -> str:
        return str(self.path)

    @property
    def keeps_together(self) -> bool:
        """Whether copies and groups stay on one side when test examples are held out."""
        return self.group != NO_GROUPS

    @property
    def sets_repeats_apart(self) -> bool:
        """Whether given test examples that repeat a training example are left out."""
        return self.keeps_together and self.rules == RULES

    def load(self, shared: Shared, undersample: bool, linear: bool, indices: Array | None = None) -> Data:
        data = super().load(shared, undersample, linear, indices)
        if indices is not None and len(data.train.labels) < len(indices) and self.keeps_together:
            # A run of a release that split the rows one by one is scored on its own split.
            return replace(self, group=NO_GROUPS).load(shared, undersample, linear, indices)
        return data

    def select(self, source: Split, undersample: bool, indices: Array | None) -> Data:
        data = super().select(source, undersample, indices)
        copies_are_together = self.test_share is not None and self.keeps_together
        if (indices is None or self.sets_repeats_apart) and data.test is not None and not copies_are_together:
            data = replace(data, test=checked_test(data.train, data.test, self.sets_repeats_apart))
        return replace(data, is_users=True)

    def with_test(self, split: Split, other_way: str) -> Split:
        """Return the split with its groups and with test examples. `other_way` says how it can have its own."""
        train = replace(split.train, groups=self._groups(split.train))
        if split.test is not None:
            self.check_share_is_unset()
            return Split(self.real(train), split.test)
        if self.test_share is None:
            raise InputError(
                f"{self.path} has no test examples. {other_way}, or hold some out with dataset.test_share=0.2."
            )
        return self.held_out(train, self.test_share)

    def real(self, examples: Examples) -> Examples:
        """Return the `examples` less any that were made up."""
        return screened(examples, finds_groups=False)[0] if self.rules == RULES else examples

    def held_out(self, examples: Examples, share: float) -> Split:
        """Return the split that tests on that `share` of the real `examples`, and parts no group."""
        groups = examples.groups
        if self.rules == RULES:
            examples, groups = screened(examples, finds_groups=True)
        return hold_out(examples, share, groups, self.keeps_together)

    def _groups(self, train: Examples) -> Array | None:
        """Return the groups that `group` asks for, where there are no columns for it to name."""
        if isinstance(train.inputs, Images):
            return folder_groups(train, self.group, CONFIG_KEYS)
        choice("dataset.group", self.group, (None, NO_GROUPS))
        return None if self.group is None else independent_rows(len(train))

    def check_share_is_unset(self) -> None:
        if self.test_share is not None:
            raise InputError("This dataset has test examples of its own. Leave out dataset.test_share.")


class Folder(OnDisk):
    names = ("folder",)

    def read(self) -> Split:
        return self.with_test(load_folder(self.path), "Put the class folders under train/ and test/")


@dataclass(frozen=True, kw_only=True)
class Lists(OnDisk):
    names = ("list",)

    train_list: Path = key(_path)
    test_list: Path | None = key(_path, optional=True)

    def read(self) -> Split:
        return self.with_test(load_lists(self.path, self.train_list, self.test_list), "Set dataset.test_list")


@dataclass(frozen=True, kw_only=True)
class Features(OnDisk):
    names = ("features",)

    standardise: bool | str = key(choice, ("auto", True, False))

    def read(self) -> Split:
        return self.with_test(load_features(self.path, self.test_share is None), "Add X_test and y_test")

    def select(self, source: Split, undersample: bool, indices: Array | None) -> Data:
        data = super().select(source, undersample, indices)
        cause = mixed_units(data.train.inputs) if self.standardise == "auto" else None
        if cause:
            warnings.warn(
                f"{cause} So this run has dataset.standardise=true. Set it to false to keep them.", stacklevel=2
            )
        return replace(data, standardise=self.standardise is True or bool(cause))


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
    separator: str | None = key(checked_separator, optional=True)
    decimal: str | None = key(choice, (".", ","), optional=True)
    dates: str | None = key(choice, ("dmy", "mdy"), optional=True)
    sheet: str | None = key(_name, optional=True)

    def read(self) -> Split:
        examples = self._examples(self.path)
        if self.test_path is not None:
            self.check_share_is_unset()
            if self.test_path.suffix.lower() == ".npz" and "X_train" in read_arrays(self.test_path):
                raise InputError(
                    f"{self.test_path} holds X_train, so it is not a table of test rows. Use dataset=features for it."
                )
            return Split(self.real(examples), self._examples(self.test_path, trained=examples))
        if self.test_share is None:
            say(f"Testing on {_USUAL_SHARE:.0%} of each class. dataset.test_share or dataset.test_path changes that.")
        return self.held_out(examples, self.test_share or _USUAL_SHARE)

    def select(self, source: Split, undersample: bool, indices: Array | None) -> Data:
        return replace(super().select(source, undersample, indices), table=source.train)

    def _examples(self, path: Path, trained: Examples | None = None) -> Examples:
        """Return the labelled rows of a file: those to train on, or those to test the `trained` ones with."""
        from tailmargin.datasets.sources import read_sources  # they bring pandas, which is slow to import
        from tailmargin.tables.encoded_columns import EncodedColumns
        from tailmargin.tables.roles import Roles, examples_in, warn_of_blanks

        encoded = EncodedColumns.asked(self.text, self.image, self.with_columns, CONFIG_KEYS)
        roles = Roles(self.label or "", encoded=encoded)
        dialect = self._dialect
        if trained is None:
            roles = replace(roles, ignore=self.ignore, group=self.group)
            dialect = replace(dialect, kinds=self.kinds)
        (table,), roles = read_sources([path], roles, dialect)
        examples = examples_in(table, roles, trained)
        warn_of_blanks(table, roles.label)
        return in_canonical_order(examples)[0]

    @property
    def _dialect(self) -> Dialect:
        return Dialect(
            encoding=self.encoding,
            separator=self.separator,
            decimal=self.decimal,
            sheet=self.sheet,
            dates=self.dates,
            prose=bool(self.text),
            spelling=CONFIG_KEYS,
            rules=self.rules,
        )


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

    def read(self) -> Split:
        return from_arrays(user_function("dataset.loader", self.loader)(**self.arguments), self.loader)

    def select(self, source: Split, undersample: bool, indices: Array | None) -> Data:
        data = super().select(source, undersample, indices)
        if cause := mixed_units(data.train.inputs):
            warnings.warn(f"{cause} Standardise them in the loader, unless that is intended.", stacklevel=2)
        if find_parents(data.train.inputs[data.file_order], data.train.labels[data.file_order]) is not None:
            warnings.warn(
                "The loader gives rows that lie on lines between others, as SMOTE makes them. A fixed rule trains on "
                "them, so its predicted errors are too low. Leave them out, unless that is intended.",
                stacklevel=2,
            )
        return replace(data, is_users=True, spelling=CONFIG_KEYS.without("group"))
