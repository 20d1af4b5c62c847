"""Where each example came from."""

from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array


@dataclass(frozen=True, eq=False)
class Origin:
    """`rows` (n,) are the examples' positions in their source, from 0.

    `places` (n,) are what a person would look for there: a file's own row numbers, or the paths of images.
    """

    rows: Array
    places: Array

    @classmethod
    def at(cls, rows: Array) -> "Origin":
        """Return the origin of rows in an array, which have nothing but their positions."""
        return cls(rows, rows)

    @classmethod
    def of_files(cls, rows: Array, paths: Array) -> "Origin":
        return cls(rows, np.asarray(paths, dtype=str))

    def take(self, positions: Array) -> "Origin":
        return Origin(self.rows[positions], self.places[positions])
