"""The named image sets, from the data root or downloaded into it."""

import os
import socket
from pathlib import Path

import numpy as np
from filelock import FileLock

from tailmargin.datasets.folder import load_folder
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples, Split
from tailmargin.exceptions import InputError
from tailmargin.terminal import say

# Each set's class in torchvision, and where torchvision unpacks it.
NAMED = {
    "cifar10": ("CIFAR10", "cifar-10-batches-py"),
    "cifar100": ("CIFAR100", "cifar-100-python"),
    "mnist": ("MNIST", "MNIST/raw"),
    "fashion_mnist": ("FashionMNIST", "FashionMNIST/raw"),
}
_DIGITS_TESTED = 50


def data_root() -> Path:
    """Return the folder that holds the named datasets and, by default, the feature cache."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("TAILMARGIN_DATA") or cache / "tailmargin").expanduser().absolute()


def load_named(name: str) -> Split:
    """Return one of `NAMED`, from class folders or from torchvision's files, which are downloaded if need be."""
    root = data_root()
    if (root / name / "train").is_dir():
        return load_folder(root / name)
    from torchvision import datasets

    class_name, folder = NAMED[name]
    source = getattr(datasets, class_name)
    unpacked = root / folder
    has_files = any(path.suffix != ".gz" for path in unpacked.glob("*"))
    if not has_files or (root / f".{name}.downloading").exists():
        _download(name, source, root)
    try:
        train = source(root, train=True)
        test = source(root, train=False)
    except Exception:  # torchvision reports damage with several exception types
        raise InputError(
            f"The files in {unpacked} are truncated or damaged. Delete that folder to download them again."
        ) from None
    names = [str(k) for k in range(10)] if name == "mnist" else list(train.classes)
    return Split(*(Examples.of(Images(np.asarray(part.data)), part.targets, names) for part in (train, test)))


def _download(name: str, source: type, root: Path) -> None:
    """Download a set, one job at a time. A marker tells other and later jobs that the files are incomplete."""
    marker = root / f".{name}.downloading"
    timeout = socket.getdefaulttimeout()
    try:
        socket.setdefaulttimeout(30)
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f".{name}.lock"):
            say(f"Downloading {name} into {root}")
            marker.touch()
            source(root, download=True)
            marker.unlink()
    except Exception as error:  # network, archive and checksum errors all have the same fix
        reason = " ".join(str(error).split())[-120:]
        raise InputError(
            f"{name} is not in {root} and could not be downloaded ({reason}). Put torchvision's files in "
            f"{root / NAMED[name][1]}, or images in {root / name}/{{train,test}}/<class>/, "
            "or point TAILMARGIN_DATA at a folder that has them."
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)


def load_digits() -> Split:
    """Return the 8 by 8 digits of Alpaydin and Kaynak from scikit-learn, with 50 of each class kept for testing."""
    from sklearn import datasets

    digits = datasets.load_digits()
    images = Images((digits.images * 255 / 16).round().astype(np.uint8))
    whole = Examples.of(images, digits.target, [str(k) for k in range(10)])
    tested = np.zeros(len(whole.labels), dtype=bool)
    for k in range(10):
        members = np.flatnonzero(whole.labels == k)
        tested[members[np.linspace(0, len(members) - 1, _DIGITS_TESTED).astype(int)]] = True
    return Split(whole.take(np.flatnonzero(~tested)), whole.take(np.flatnonzero(tested)))
