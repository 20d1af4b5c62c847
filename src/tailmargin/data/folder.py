"""Image folders: a folder for each class, or those under `train` and `test`."""

import os
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from tailmargin.data.dataset import Dataset, Split
from tailmargin.data.images import Images, white_level
from tailmargin.exceptions import InputError
from tailmargin.terminal import say

_EXTENSIONS = (".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_TRAIN, _TEST = ("train", "training"), ("test", "testing", "val", "valid", "validation")
_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")


def load_folder(root: Path) -> Dataset:
    """Classes are the folders of `train`, in alphabetical order. Those of `test`, or else `val`, are matched to them by
    name. Without `train`, the classes are the folders of `root`, and the test split is empty."""
    trained, tested = folders_of(root)
    _warn_of_doubt(root, trained, tested)
    train, test = _scan(trained), {} if tested is None else _scan(tested)
    names = _names(train, trained)
    if unknown := sorted(set(test) - set(names)):
        warnings.warn(
            f"{tested} has classes with no training folder, which are left out: {', '.join(unknown)}.",
            stacklevel=2,
        )
    white = white_level([path for paths in train.values() for path in paths])
    return Dataset(names, _split(train, names, white), _split(test, names, white))


def load_classes(root: Path) -> tuple[list[str], Split]:
    """The class names and training images of `load_folder`."""
    trained, tested = folders_of(root)
    _warn_of_doubt(root, trained, tested)
    if trained != root:
        say(f"Reading the classes in {trained}.")
    files = _scan(trained)
    if empty := [name for name, paths in files.items() if not paths]:
        warnings.warn(f"Left out the folders of {trained} that hold no images: {', '.join(empty[:10])}.", stacklevel=2)
    names = _names({name: paths for name, paths in files.items() if paths}, trained)
    return names, _split(files, names, white_level([path for paths in files.values() for path in paths]))


def folders_of(root: Path) -> tuple[Path, Path | None]:
    """Where the training and the test classes are. A `train` with images and no folders is a class, of trains."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give one that holds a folder of images for each class.")
    parts = {path.name.lower(): path for path in _subfolders(root)}
    train, test = (
        max((parts[name] for name in names if name in parts), key=lambda path: bool(_subfolders(path)), default=None)
        for names in (_TRAIN, _TEST)
    )
    return (root, None) if train is None or not (test or _subfolders(train)) else (train, test)


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _visible(path.name) and path.is_dir())


def _warn_of_doubt(root: Path, trained: Path, tested: Path | None) -> None:
    if trained == root:
        inner = {tuple(path.name for path in _subfolders(folder)) for folder in _subfolders(root)}
        if len(inner) == 1 and len(names := inner.pop()) > 1:
            warnings.warn(
                f"The folders of {root} are read as the classes, but each holds the same folders, such as {names[0]}. "
                "If those are the classes, give the folder that holds the training images.",
                stacklevel=3,
            )
    elif tested is None and (others := [path.name for path in _subfolders(root) if path != trained]):
        warnings.warn(
            f"The classes are read from {trained}, so {', '.join(others[:10])} beside it "
            f"{'is' if len(others) == 1 else 'are'} left out. If {trained.name} is itself a class, rename it.",
            stacklevel=3,
        )


def images_under(path: Path) -> list[str]:
    """In a folder at any depth, or the one file."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    files = _walk(path) if path.is_dir() else [str(path)]
    if not (images := list(filter(_is_image, files))):
        raise InputError(f"There are no images in {path}. Give an image, or a folder of them.")
    if others := [file for file in files if not _is_image(file)]:
        warnings.warn(f"Left out {len(others)} files that are not images, such as {others[0]}.", stacklevel=2)
    return images


def _names(files: dict[str, list[str]], folder: Path) -> list[str]:
    if len(files) < 2:
        raise InputError(f"{folder} needs a folder for each of at least two classes; it has {len(files)}.")
    return sorted(files)


def _split(files: dict[str, list[str]], names: list[str], white: int) -> Split:
    paths = [path for name in names for path in files.get(name, [])]
    labels = np.repeat(np.arange(len(names)), [len(files.get(name, [])) for name in names])
    return Split.of(Images(np.array(paths, dtype=object), white), labels)


def _is_image(path: str) -> bool:
    return path.lower().endswith(_EXTENSIONS)


def _walk(root: Path) -> list[str]:
    files = []
    for folder, subfolders, names in os.walk(root, followlinks=True):
        subfolders[:] = sorted(filter(_visible, subfolders))
        files += [os.path.join(folder, name) for name in sorted(filter(_visible, names))]
    return files


def _visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _CLUTTER


def _scan(split: Path) -> dict[str, list[str]]:
    classes: dict[str, list[str]] = {}
    ignored = []
    for entry in sorted(path for path in split.iterdir() if _visible(path.name)):
        if not entry.is_dir():
            ignored.append(str(entry))
            continue
        # macOS stores accents decomposed, so the same name can arrive in two forms.
        images = classes.setdefault(unicodedata.normalize("NFC", entry.name), [])
        for file in _walk(entry):
            (images if _is_image(file) else ignored).append(file)
    if ignored:
        warnings.warn(
            f"Left out {len(ignored)} files that are not images in a class folder, such as {ignored[0]}.", stacklevel=3
        )
    return classes
