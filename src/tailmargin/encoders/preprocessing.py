"""The choice of preprocessing for a file of weights, which does not say how its images were prepared."""

import warnings
from typing import Any

from tailmargin.checks import choice


def published_preprocessing(published: dict[str, dict[str, Any]], chosen: str | None, key: str) -> dict[str, Any]:
    """Return the preprocessing of the `chosen` tag among a model's `published` ones, or else that of the first.

    `key` is the config group, for messages.
    """
    if chosen is not None:
        return published[choice(f"{key}.preprocess", chosen, published)]
    if not published:
        return {}
    tag = next(iter(published))
    first = published[tag]
    others = [
        name for name, settings in published.items() if any(settings[part] != first[part] for part in ("mean", "std"))
    ]
    if others:
        warnings.warn(
            f"This model's published weights differ in how they normalise images, and {tag}'s way is assumed. "
            f"Set {key}.preprocess to the tag that the file came from, such as {tag} or {others[0]}.",
            stacklevel=3,
        )
    return first
