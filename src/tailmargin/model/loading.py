"""Open a model from its file or from a run's folder, whichever release wrote it."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from tailmargin.encoders.spec import found_path
from tailmargin.exceptions import InputError
from tailmargin.files import read_arrays
from tailmargin.model import file_format
from tailmargin.model.model import Model, checked, from_arrays
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.released.files import released_file_model
from tailmargin.model.released.runs import Rebuild, released_run_model
from tailmargin.runs.folder import MODEL, PRODUCTS, RECORD, RunFolder
from tailmargin.runs.trust import allow_code, code_in, untrusted

_PICKLE_START = b"\x80"
_GIVE_A_MODEL = "Give a model's file or one run's folder. In a command, the model comes first and then the data."


def load(path: str | os.PathLike[str], *, encoder: str | os.PathLike[str] | None = None, trust: bool = False) -> Model:
    """Open a trained model.

    Parameters
    ----------
    path : str or path
        The file of `tailmargin fit` or of `save`, or the folder of a run of `train.py`.
    encoder : str or path, optional
        Where the model's pretrained encoder is now, if its folder or file has moved.
    trust : bool
        Whether the model may run the code that it names, to build a network of its author's. A run that you started
        may anyway, while it is in its folder.

    Returns
    -------
    Model
        The model, which predicts without the training data.

    Examples
    --------
    >>> import tailmargin as tm
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> X, y = X[:136], y[:136]  # classes of 59, 71 and 6 wines
    >>> tm.TailMarginClassifier().fit(X, y).save("wine.model")
    >>> tm.load("wine.model")
    <Model of 3 classes, for rows>
    """
    return open_model(Path(path), None if encoder is None else os.fspath(encoder), "encoder=", trust)


def open_model(path: Path, encoder: str | None, option: str, trust: bool, rebuild: Rebuild | None = None) -> Model:
    """Return what `load` does. `option` is how this user gives `encoder`, for messages.

    `rebuild` gives what an earlier release's run did not store, from its training data.
    """
    path = path.expanduser()
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    if path.is_dir() and not (path / RECORD).exists() and not any(path.glob(f"*/{RECORD}")):
        raise InputError(f"{path} is not a run: it has no {RECORD}. {_GIVE_A_MODEL}")
    in_run = is_run(path)
    model = _of_run(RunFolder.holding(path), trust, rebuild) if in_run else _of_file(path)
    if not isinstance(model.reader, EncoderReader):
        if encoder is not None:
            raise InputError(f"{path} was trained without an encoder. Leave out {option}.")
        return model
    reader = model.reader.with_paths(partial(found_path, model_file=path / MODEL if path.is_dir() else path))
    saved = reader.saved
    names = sorted(set(code_in(saved.spec.own)))
    is_trusted = trust or names == [encoder]  # to name the code is to allow it
    if in_run:
        allow_code(RunFolder.holding(path), saved.spec.own, is_trusted)
    elif names and not is_trusted:
        raise untrusted(path, names)
    saved = saved if encoder is None else saved.moved_to(encoder)
    return replace(model, reader=replace(model.reader, saved=saved, option=option))


def is_run(path: Path) -> bool:
    """Return whether `path` stands for a run, as a folder does, and any file that a run wrote in its folder."""
    return path.is_dir() or (path.name in PRODUCTS and path.with_name(RECORD).is_file())


def is_other_model(path: Path) -> bool:
    """Return whether `path` may be a model that no run wrote there, which a run in its folder cannot stand for."""
    if not path.is_file() or is_run(path):
        return False
    return zipfile.is_zipfile(path) or not path.with_name(RECORD).is_file()


def is_model_file(path: Path) -> bool:
    """Return whether the file holds a model of any release, and is no part of a run."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format_version.npy", "classes.npy", "weights.npy"} <= set(archive.namelist()) and not is_run(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def model_of_run(folder: RunFolder) -> Model:
    """Return a finished run's model, for its weights alone. Nothing lets its encoder be built."""
    return _of_run(folder, False, None)


def _of_run(folder: RunFolder, trust: bool, rebuild: Rebuild | None) -> Model:
    folder.check_finished()
    path = folder.path / MODEL
    arrays = read_arrays(path, version=file_format.FORMAT) if path.exists() else None
    with _damage_named(folder.path if arrays is None else path):
        if arrays is not None and arrays["format_version"] >= file_format.FIRST_WHOLE_FORMAT:
            return from_arrays(arrays, int(arrays["format_version"]))
        return checked(released_run_model(folder, arrays, trust, rebuild))


def _of_file(path: Path) -> Model:
    only_weights = InputError(
        f"{path} holds only a run's weights, without its classes and how it read its inputs. "
        "Give the run's whole folder."
    )
    if _is_torch_file(path):
        raise only_weights
    with path.open("rb") as file:
        if file.read(1) == _PICKLE_START:
            raise InputError(
                f"{path} is a pickle, which is never opened as a model, since it could run any code. If it is a "
                "TailMarginClassifier of your own, unpickle it and call its save method."
            )
    arrays = read_arrays(path, version=file_format.FORMAT, if_table=_GIVE_A_MODEL)
    if arrays["format_version"] < file_format.FIRST_WHOLE_FORMAT and "bias" in arrays:
        raise only_weights
    with _damage_named(path):
        if arrays["format_version"] >= file_format.FIRST_WHOLE_FORMAT:
            return from_arrays(arrays, int(arrays["format_version"]))
        return checked(released_file_model(arrays))


def _is_torch_file(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith("/data.pkl") for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    """Turn the errors that missing or misshapen arrays cause into one that names their file."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged, or is not a model. Copy it again, or train the model again.") from None
