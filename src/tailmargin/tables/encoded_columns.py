"""The columns of a table that go through an encoder: its texts, or the paths of its images."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailmargin.examples.images import FULL_WHITE, Images, is_image, white_level
from tailmargin.examples.texts import Raw, Texts
from tailmargin.exceptions import InputError
from tailmargin.spelling import Spelling, quoted
from tailmargin.tables.cells import Cells
from tailmargin.tables.combined import Combined
from tailmargin.tables.table import Table


@dataclass(frozen=True)
class EncodedColumns:
    """The columns of these `names` hold "texts" or "images", their `noun`. `with_others` uses the other columns too."""

    noun: str
    names: tuple[str, ...]
    with_others: bool = False

    @classmethod
    def asked(
        cls, texts: Sequence[str], image: str | None, with_others: bool, spelling: Spelling
    ) -> "EncodedColumns | None":
        """Return the columns that a user's options name, or None if they name none."""
        if texts and image is not None:
            raise InputError("A model has one encoder, so it reads texts or images. Name the columns of only one.")
        if image is not None:
            return cls("images", (image,), with_others)
        if texts:
            return cls("texts", tuple(texts), with_others)
        if with_others:
            raise InputError(
                f"{spelling.name('with columns')} adds the other columns to texts or images. "
                f"Name a column with {spelling.name('text')}, or leave it out."
            )
        return None

    @classmethod
    def of_image_list(cls, features: Table, has_encoder: bool) -> "EncodedColumns | None":
        """Return the one column of images' paths, if it is the only column or the user named an encoder. Else None."""
        if not (has_encoder or len(features.columns) == 1):
            return None
        names = image_columns(features)
        if len(names) != 1 or features.find(names[0]) in features.given_kinds:
            return None
        return cls("images", (names[0],))

    def select(self, table: Table, testing: bool = False) -> tuple["EncodedColumns", Table]:
        """Return these columns under the table's own names, and the table of them and of any others that are used.

        The `table` has only what may be features. One for `testing` may have a column that is all empty.
        """
        option = table.dialect.spelling.name("text" if self.noun == "texts" else "image")
        indices = list(dict.fromkeys(table.find(name) for name in self.names))
        names = tuple(table.columns[index] for index in indices)
        for name, index in zip(names, indices):
            if index in table.given_kinds:
                raise InputError(f"Column {name!r} is given a kind, and also named with {option}. Leave out one.")
            if not testing and not (table.texts(name) != "").any():
                raise InputError(f"Column {name!r} of {table.title} is empty. Name a column of {self.noun}.")
        if self.with_others:
            indices += [index for index in range(len(table.columns)) if index not in indices]
        return EncodedColumns(self.noun, names, self.with_others), table.select_at(indices)

    def unused_note(self, spelling: Spelling) -> str:
        """Return a sentence for a table whose other columns are not used."""
        content = "text" if self.noun == "texts" else "image"
        return (
            f"Only the {content} in {quoted(self.names)} is used, and none of the other columns. "
            f"{spelling.name('with columns')} adds them."
        )

    def inputs(self, table: Table, white: int | None = None) -> Raw | Combined:
        """Return the examples of a table that `select` gave. A `white` of None is found from its 16-bit images."""
        encoded: dict[str, Raw] = {}
        for name in self.names:
            if self.noun == "texts":
                encoded[name] = Texts(table.texts(name))
                continue
            paths = _checked_images(table, name).items
            encoded[name] = Images(paths, white or white_level(paths.tolist()))
        return encoded[self.names[0]] if len(table.columns) == 1 else Combined(table, encoded)


def image_columns(table: Table) -> list[str]:
    """Return the names of the columns that mostly hold the paths of images."""
    return [name for index, name in enumerate(table.columns) if Cells(table, index).mostly(is_image)]


def image_column(table: Table, trained: Sequence[str]) -> str:
    """Return the column of a new table's images: the one that a model was `trained` on, or else its only such."""
    names = trained or image_columns(table)
    if len(names) != 1:
        found = f"the columns {quoted(names)}" if names else "no column"
        raise InputError(
            f"This model reads images, and {table.title} has {found} of their paths. "
            "Give it images, or a table with one such column."
        )
    return names[0]


def text_columns(table: Table) -> list[str]:
    """Return the names of the columns that hold phrases: most cells have several words, and many differ."""

    def holds_phrases(cells: Cells) -> bool:
        has_spaces = cells.mostly(lambda text: " " in text) and not cells.mostly_dates
        is_not_a_number = has_spaces and np.isnan(cells.numbers).mean() > 0.5 and np.isnan(cells.seconds).mean() > 0.5
        return bool(is_not_a_number and len(cells.distinct[1]) > min(len(table) / 4, 100))

    return [name for index, name in enumerate(table.columns) if holds_phrases(Cells(table, index))]


def images_in(table: Table, name: str, white: int = FULL_WHITE) -> Images:
    """Return the images at the paths in a column. A relative path starts beside the table's file, or else here."""

    def located(path: str) -> str:
        spellings = [os.path.expanduser(path), path.replace("\\", "/")]
        candidates = [os.path.join(folder, each) for folder in (table.folder or "", "") for each in spellings]
        return next(filter(os.path.isfile, candidates), path and candidates[0])

    return Images(np.array(list(map(located, table.texts(name))), dtype=object), white)


def _checked_images(table: Table, name: str) -> Images:
    """Return the images in a column, or refuse it if any is not there."""
    images = images_in(table, name)
    missing = np.flatnonzero([not os.path.isfile(path) for path in images.items])
    if len(missing):
        others = f", nor are {len(missing) - 1:,} more" if len(missing) > 1 else ""
        start = "in the working folder" if table.folder is None else "beside the table, or in the working folder"
        complaint = f"is not a file{others}. Paths start {start}. Correct or remove such rows."
        raise table.cell_error(int(missing[0]), table.find(name), complaint)
    return images
