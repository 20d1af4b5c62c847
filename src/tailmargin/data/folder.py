"""Image folders: `train/<class>/` and `test/<class>/`."""

import os
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from tailmargin.data.dataset import Dataset, Split
from tailmargin.data.images import Images, white_level
from tailmargin.exceptions import InputError

_EXTENSIONS = (".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")


def load_folder(root: Path) -> Dataset:
    """Classes are the folders of `train`, in alphabetical order. Test folders are matched to them by name."""
    train, test = _scan(root / "train"), _scan(root / "test")
    names = sorted(train)
    if len(names) < 2:
        raise InputError(f"{root / 'train'} needs a folder for each of at least two classes; it has {len(names)}.")
    if unknown := sorted(set(test) - set(names)):
        warnings.warn(
            f"{root / 'test'} has classes with no training folder, which are left out: {', '.join(unknown)}.",
            stacklevel=2,
        )
    splits, white = [], white_level([path for paths in train.values() for path in paths])
    for files in (train, test):
        paths = [path for name in names for path in files.get(name, [])]
        labels = np.repeat(np.arange(len(names)), [len(files.get(name, [])) for name in names])
        splits.append(Split.of(Images(np.array(paths, dtype=object), white), labels))
    return Dataset(names, *splits)


def _visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _CLUTTER


def _scan(split: Path) -> dict[str, list[str]]:
    if not split.is_dir():
        raise InputError(f"There is no folder {split}. dataset.path must hold train/<class>/ and test/<class>/.")
    classes: dict[str, list[str]] = {}
    ignored = []
    for entry in sorted(path for path in split.iterdir() if _visible(path.name)):
        if not entry.is_dir():
            ignored.append(str(entry))
            continue
        # macOS stores accents decomposed, so the same name can arrive in two forms.
        images = classes.setdefault(unicodedata.normalize("NFC", entry.name), [])
        for folder, subfolders, names in os.walk(entry, followlinks=True):
            subfolders[:] = sorted(filter(_visible, subfolders))
            for name in sorted(filter(_visible, names)):
                (images if name.lower().endswith(_EXTENSIONS) else ignored).append(os.path.join(folder, name))
    if ignored:
        warnings.warn(
            f"Left out {len(ignored)} files that are not images in a class folder, such as {ignored[0]}.", stacklevel=3
        )
    return classes
