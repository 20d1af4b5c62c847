"""The largest input that is taken. Each limit is checked before its memory is spent, and docs/limits.md states it."""

from tailmargin.checks import fits_in_memory
from tailmargin.exceptions import InputError

MOST_ROWS = 10_000_000
MOST_COLUMNS = 1_000_000
MOST_CLASSES = 10_000
MOST_LABEL_CHARACTERS = 1000
MOST_LINE_CHARACTERS = 64_000_000
MOST_JSON_DEPTH = 100
MOST_PIXELS = 1_000_000_000

_FEWER_ROWS = "Keep every row of the small classes and a random sample of the large ones."


def check_rows(title: str, rows: int) -> None:
    """Refuse a table that is to be held whole, once so many of its `rows` have been counted."""
    if rows > MOST_ROWS:
        raise InputError(f"{title} has too many rows: a fit takes {MOST_ROWS:,} at most. {_FEWER_ROWS}")


def check_columns(title: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{title} has too many columns: a table has {MOST_COLUMNS:,} at most. "
            "Check that each example is a row, or save the features as a matrix in an .npz file."
        )


def check_table_memory(title: str, size: float) -> None:
    """Refuse to read a table that would take `size` bytes, if those are not free."""
    fits_in_memory(f"Reading {title}", size, f"Leave out the columns that are not used. {_FEWER_ROWS}")


def check_size(rows: int, classes: int) -> None:
    """Refuse, before any work, what no form of the kernel could hold."""
    check_rows("The training data", rows)
    if classes > MOST_CLASSES:
        raise InputError(
            f"There are {classes:,} classes, and a fit takes {MOST_CLASSES:,} at most. Merge or leave out some."
        )
    size = 12 * rows * classes + 80 * classes**2
    fits_in_memory(f"Scoring {rows:,} rows for {classes:,} classes", size, _FEWER_ROWS)
