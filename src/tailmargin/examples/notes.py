"""Oddities that are counted while data is read a part at a time, and warned of once at the end."""

import warnings
from collections import Counter

Notes = Counter[str]  # each key completes a sentence that starts with its count


def warn_of(notes: Notes) -> None:
    for note, count in notes.items():
        if count:
            warnings.warn(f"{count:,} {note}.", stacklevel=3)
