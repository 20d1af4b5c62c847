"""A run's settings and name as reports and trackers show them, which is without the folders of this machine."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import PurePath, PurePosixPath, PureWindowsPath
from typing import Any

from tailmargin.files import LOCAL_MODEL
from tailmargin.runs.config import Config

_NOT_PATHS = ("label", "text", "image", "group", "ignore", "classes", "sheet", "prefix", "templates")


def without_local_paths(runs: list[tuple[Config, str | None]]) -> list[Config]:
    """Return each run's flat config with its absolute paths shortened, given the folder that the run was started in.

    A path below that folder starts from it, and any other is its last name. Two paths that would then look alike keep
    as many of their folders as tell them apart.
    """
    lengths = {text: _shown_length(text, folder) for settings, folder in runs for text in _paths_in(settings)}
    while alike := _alike(lengths):
        lengths |= {text: lengths[text] + 1 for text in alike}
    shown = {text: _end_of(text, length) for text, length in lengths.items()}

    def shortened(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(shortened, value))
        return shown.get(value, value) if isinstance(value, str) else value

    return [{key: shortened(value) for key, value in settings.items()} for settings, _ in runs]


def shown_name(name: str, started_in: str | None) -> str:
    """Return a run's `name`, which is its overrides joined by commas, with their absolute paths shortened."""
    items = []
    for item in name.split(","):
        key, equals, value = item.partition("=")
        bare = value.strip("'\"")
        (shown,) = without_local_paths([({key: bare}, started_in)])
        items.append(item if shown[key] == bare else f"{key}{equals}{shown[key]}")
    return ",".join(items)


def _paths_in(settings: Config) -> Iterator[str]:
    for key, value in settings.items():
        values: Iterable[Any] = value if isinstance(value, list) else [value]
        if key.rpartition(".")[2] not in _NOT_PATHS:
            yield from (each for each in values if isinstance(each, str) and _as_path(each).is_absolute())


def _as_path(text: str) -> PurePath:
    """Return a path of whichever system the run was on."""
    text = text.removeprefix(LOCAL_MODEL)
    return PureWindowsPath(text) if PureWindowsPath(text).drive else PurePosixPath(text)


def _shown_length(text: str, started_in: str | None) -> int:
    path = _as_path(text)
    start = _as_path(started_in or "")
    is_below = start in path.parents and len(start.parts) > 1
    return len(path.parts) - len(start.parts) if is_below else 1


def _end_of(text: str, length: int) -> str:
    prefix = LOCAL_MODEL if text.startswith(LOCAL_MODEL) else ""
    return prefix + "/".join(_as_path(text).parts[1:][-length:])


def _alike(lengths: dict[str, int]) -> list[str]:
    """Return the paths that look like another at these lengths, and have a folder left to show."""
    ends = Counter(_end_of(text, length) for text, length in lengths.items())
    shared = [text for text, length in lengths.items() if ends[_end_of(text, length)] > 1]
    return [text for text in shared if lengths[text] < len(_as_path(text).parts)]
