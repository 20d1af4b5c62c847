"""Where examples came from."""

from dataclasses import dataclass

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

    def take(self, positions: Array) -> "Origin":
        return Origin(self.rows[positions], self.places[positions])


@dataclass(frozen=True)
class FileChoices:
    """The encoding and the sheet that a user named for a training file. They settle any doubt in later files."""

    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Header:
    """What a model must know of its training table to read another.

    `label` names the column of classes, and `encoded` those of texts or images.
    """

    label: str = "label"
    encoded: tuple[str, ...] = ()
    file_choices: FileChoices = FileChoices()
