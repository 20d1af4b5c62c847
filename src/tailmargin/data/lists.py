"""Images named in text files of `relative/path label`, as ImageNet-LT, Places-LT and iNaturalist come."""

import os
from pathlib import Path

import numpy as np

from tailmargin.data.dataset import Dataset, Split, in_order, numbered
from tailmargin.data.images import Images, white_level
from tailmargin.data.sheets import text_lines
from tailmargin.exceptions import InputError


def load_lists(root: Path, train_list: Path, test_list: Path | None) -> Dataset:
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. dataset.path must be where the lists' paths start.")
    train, test = _entries(root, train_list), ([], []) if test_list is None else _entries(root, test_list)
    names, white = in_order(train[1]), white_level(train[0])
    splits = (
        Split.of(Images(np.array(files, dtype=object), white), numbered(labels, names, str(path)))
        for (files, labels), path in ((train, train_list), (test, test_list))
    )
    return Dataset(names, *splits)


def _entries(root: Path, path: Path) -> tuple[list[str], list[str]]:
    """The files and their labels. A path may hold spaces, and so may a label that follows a tab."""
    if not path.is_file():
        raise InputError(f"There is no list {path}. Check the path.")
    files, labels, missing = [], [], []
    for number, line in enumerate(map(str.strip, text_lines(path, None)), start=1):
        if not line:
            continue
        if len(parts := line.rsplit("\t" if "\t" in line else None, 1)) < 2:
            raise InputError(f"{path}, line {number}: {line[:80]!r} has no label. Each line is `relative/path label`.")
        name, label = map(str.strip, parts)
        # Places' own lists start each path with a slash, and a list made on Windows has backslashes.
        spellings = (os.path.join(root, each) for each in (name, name.replace("\\", "/").lstrip("/")))
        if (file := next(filter(os.path.isfile, spellings), None)) is None:
            missing.append(f"line {number}: there is no file {os.path.join(root, name)}")
        else:
            files.append(file)
            labels.append(label)
    if missing:
        others = f", nor {len(missing) - 1:,} more of its files" * (len(missing) > 1)
        raise InputError(f"{path}, {missing[0]}{others}. Check dataset.path, or remove such lines.")
    if not files:
        raise InputError(f"{path} is empty. Each line is `relative/path label`.")
    return files, labels
