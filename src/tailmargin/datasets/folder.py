"""Image folders: a folder for each class, or those under `train` and `test`."""

import os
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from tailmargin.examples.images import Images, is_image, white_level
from tailmargin.examples.labelled import Examples, Split
from tailmargin.exceptions import InputError
from tailmargin.terminal import say

_TRAIN = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")
_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")


def load_folder(root: Path) -> Split:
    """Return the split whose classes are the folders of `train`, in alphabetical order.

    Those of `test`, or else `val`, are matched to them by name. Without `train`, the classes are the folders of `root`,
    and there are no test examples.
    """
    train_folder, test_folder = folders_of(root)
    _warn_of_doubt(root, train_folder, test_folder)
    train = _images_by_class(train_folder)
    test = {} if test_folder is None else _images_by_class(test_folder)
    names = _class_names(train, train_folder)
    if unknown := sorted(set(test) - set(names)):
        warnings.warn(
            f"{test_folder} has classes with no training folder, which are left out: {', '.join(unknown)}.",
            stacklevel=2,
        )
    white = _white_level(train)
    tested = _examples(test, names, white)
    return Split(_examples(train, names, white), tested if len(tested) else None)


def load_classes(root: Path) -> Examples:
    """Return the training images of `load_folder`. Folders with no images are left out."""
    train_folder, test_folder = folders_of(root)
    _warn_of_doubt(root, train_folder, test_folder)
    if train_folder != root:
        say(f"Reading the classes in {train_folder}.")
    files = _images_by_class(train_folder)
    if empty := [name for name, paths in files.items() if not paths]:
        shown = ", ".join(empty[:10])
        warnings.warn(f"Left out the folders of {train_folder} that hold no images: {shown}.", stacklevel=2)
    names = _class_names({name: paths for name, paths in files.items() if paths}, train_folder)
    return _examples(files, names, _white_level(files))


def images_and_labels(root: Path) -> tuple[list[str], list[str]]:
    """Return the images of `load_classes` and their labels, and then those that lie beside the classes, with ""."""
    train_folder, test_folder = folders_of(root)
    _warn_of_doubt(root, train_folder, test_folder)
    files = _images_by_class(train_folder, keep_loose=True)
    if not any(files.values()):
        raise InputError(f"There are no images in {root}. Give a folder of them.")
    names = sorted(files, key=lambda name: (not name, name))
    return [path for name in names for path in files[name]], [name for name in names for _ in files[name]]


def labelled_images(root: Path) -> tuple[list[str], list[str]]:
    """Return the images to test on and their labels, from the class folders of `root` or of its `test` or `val`."""
    train_folder, test_folder = folders_of(root)
    folder = test_folder or train_folder
    if folder != root:
        say(f"Reading the classes in {folder}.")
    files = _images_by_class(folder)
    if not any(files.values()):
        raise InputError(f"{folder} has no labelled images. It needs a folder of images for each class.")
    paths = [path for members in files.values() for path in members]
    return paths, [name for name, members in files.items() for _ in members]


def folders_of(root: Path) -> tuple[Path, Path | None]:
    """Return the folder that holds the training classes, and the one that holds the test classes if there is one.

    A folder `train` that holds images and no folders is itself a class, of trains.
    """
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Give one that holds a folder of images for each class.")
    by_name = {path.name.lower(): path for path in _subfolders(root)}

    def first_of(names: tuple[str, ...]) -> Path | None:
        """Return the first folder with one of these names, preferring one that holds class folders."""
        present = [by_name[name] for name in names if name in by_name]
        return max(present, key=lambda path: bool(_subfolders(path)), default=None)

    train = first_of(_TRAIN)
    test = first_of(_TEST)
    if train is None or not (test or _subfolders(train)):
        return root, None
    return train, test


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _visible(path.name) and path.is_dir())


def _warn_of_doubt(root: Path, train_folder: Path, test_folder: Path | None) -> None:
    """Point out a layout that could also be read another way."""
    if train_folder == root:
        contents = {tuple(path.name for path in _subfolders(folder)) for folder in _subfolders(root)}
        shared = contents.pop() if len(contents) == 1 else ()
        if len(shared) > 1:
            warnings.warn(
                f"The folders of {root} are read as the classes, but each holds the same folders, such as {shared[0]}. "
                "If those are the classes, give the folder that holds the training images.",
                stacklevel=3,
            )
        return
    others = [path.name for path in _subfolders(root) if path != train_folder]
    if others and test_folder is None:
        warnings.warn(
            f"The classes are read from {train_folder}, so {', '.join(others[:10])} beside it "
            f"{'is' if len(others) == 1 else 'are'} left out. If {train_folder.name} is itself a class, rename it.",
            stacklevel=3,
        )


def images_under(path: Path) -> list[str]:
    """Return the images in a folder at any depth, in alphabetical order, or the one file if it is an image."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    files = _walk(path) if path.is_dir() else [str(path)]
    images = list(filter(is_image, files))
    if not images:
        raise InputError(f"There are no images in {path}. Give an image, or a folder of them.")
    if others := [file for file in files if not is_image(file)]:
        warnings.warn(f"Left out {len(others)} files that are not images, such as {others[0]}.", stacklevel=2)
    return images


def _class_names(files: dict[str, list[str]], folder: Path) -> list[str]:
    if len(files) < 2:
        raise InputError(f"{folder} needs a folder for each of at least two classes; it has {len(files)}.")
    return sorted(files)


def _white_level(files: dict[str, list[str]]) -> int:
    return white_level([path for paths in files.values() for path in paths])


def _examples(files: dict[str, list[str]], names: list[str], white: int) -> Examples:
    """Return the images of the classes `names`, in that order."""
    paths = [path for name in names for path in files.get(name, [])]
    labels = np.repeat(np.arange(len(names)), [len(files.get(name, [])) for name in names])
    return Examples.of(Images(np.array(paths, dtype=object), white), labels, names)


def _walk(root: Path) -> list[str]:
    """Return the files under `root` at any depth, without hidden ones and those that systems leave behind."""
    files = []
    for folder, subfolders, names in os.walk(root, followlinks=True):
        subfolders[:] = sorted(filter(_visible, subfolders))
        files += [os.path.join(folder, name) for name in sorted(filter(_visible, names))]
    return files


def _visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _CLUTTER


def _images_by_class(split: Path, keep_loose: bool = False) -> dict[str, list[str]]:
    """Return the images under each folder of `split`, by the folder's name, and warn of any other files.

    With `keep_loose`, the images that lie in `split` itself are under the name "".
    """
    classes: dict[str, list[str]] = {}
    ignored = []
    for entry in sorted(path for path in split.iterdir() if _visible(path.name)):
        if keep_loose and entry.is_file() and is_image(entry.name):
            classes.setdefault("", []).append(str(entry))
            continue
        if not entry.is_dir():
            ignored.append(str(entry))
            continue
        # macOS stores accents decomposed, so the same name can arrive in two forms.
        images = classes.setdefault(unicodedata.normalize("NFC", entry.name), [])
        for file in _walk(entry):
            if is_image(file):
                images.append(file)
            else:
                ignored.append(file)
    if ignored:
        warnings.warn(
            f"Left out {len(ignored)} files that are not images in a class folder, such as {ignored[0]}.", stacklevel=3
        )
    return classes
