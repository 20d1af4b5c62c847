"""What a table cannot always say of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tailmargin.examples.origin import FileChoices
from tailmargin.exceptions import InputError
from tailmargin.spelling import ARGUMENTS, Spelling

# The version of the rules that tell what a training column holds. Those of format 4, which a run that began with them
# keeps, know no serial dates, embeddings or stored categories of numbers, and limit each column's categories alone.
# They also use every row and column, and keep only given groups and copies on one side of a test split.
RULES = 5


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """The user's options for reading a table. Those that are None are worked out from the file.

    `dates` is "dmy" or "mdy", and `prose` is whether a column holds texts. `trained` are the choices that a model was
    fitted with. `spelling` is how this user would set an option, for messages. `kinds` are those that the user gave to
    training columns, by their names.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    dates: str | None = None
    prose: bool = False
    trained: FileChoices = field(default_factory=FileChoices)
    spelling: Spelling = ARGUMENTS
    kinds: Mapping[str, str] = field(default_factory=dict)
    rules: int = RULES

    @property
    def file_choices(self) -> FileChoices:
        return FileChoices(self.encoding, self.sheet)


def checked_separator(name: str, value: Any) -> str:
    """Return the character that a user gave to separate cells. A tab may be spelt out."""
    separator = "\t" if value in ("tab", "\\t") else str(value)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"{name} must be one character, such as ; or the word tab; got {value!r}.")
    return separator
