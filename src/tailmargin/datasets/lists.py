"""Images named in text files of `relative/path label`, as ImageNet-LT, Places-LT and iNaturalist come."""

import os
from pathlib import Path

import numpy as np

from tailmargin.examples.images import Images, white_level
from tailmargin.examples.labelled import Examples, Split, in_order, numbered
from tailmargin.exceptions import InputError
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.text import TextFile
from tailmargin.tables.files.unpacking import File


def load_lists(root: Path, train_list: Path, test_list: Path | None) -> Split:
    """Return the split of the listed images under `root`."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. dataset.path must be where the lists' paths start.")
    train_files, train_labels = _entries(root, train_list)
    names = in_order(train_labels)
    white = white_level(train_files)

    def examples(files: list[str], labels: list[str], source: Path) -> Examples:
        return Examples.of(Images(np.array(files, dtype=object), white), numbered(labels, names, str(source)), names)

    test = None if test_list is None else examples(*_entries(root, test_list), test_list)
    return Split(examples(train_files, train_labels, train_list), test)


def _entries(root: Path, path: Path) -> tuple[list[str], list[str]]:
    """Return the files of a list, and their labels. A path may hold spaces, and so may a label that follows a tab."""
    if not path.is_file():
        raise InputError(f"There is no list {path}. Check the path.")
    files = []
    labels = []
    missing = []
    text = TextFile.of(File.at(path), Dialect())
    text.check(whole=True)
    lines = map(str.strip, text.lines())
    for number, line in enumerate(lines, start=1):
        if not line:
            continue
        parts = line.rsplit("\t" if "\t" in line else None, 1)
        if len(parts) < 2:
            raise InputError(f"{path}, line {number}: {line[:80]!r} has no label. Each line is `relative/path label`.")
        name, label = map(str.strip, parts)
        if file := _find(root, name):
            files.append(file)
            labels.append(label)
        else:
            missing.append(f"line {number}: there is no file {os.path.join(root, name)}")
    if missing:
        others = f", nor {len(missing) - 1:,} more of its files" if len(missing) > 1 else ""
        raise InputError(f"{path}, {missing[0]}{others}. Check dataset.path, or remove such lines.")
    if not files:
        raise InputError(f"{path} is empty. Each line is `relative/path label`.")
    return files, labels


def _find(root: Path, name: str) -> str | None:
    """Return the path of a listed file, or None. Places' lists start with a slash, and Windows' have backslashes."""
    paths = (os.path.join(root, each) for each in (name, name.replace("\\", "/").lstrip("/")))
    return next(filter(os.path.isfile, paths), None)
