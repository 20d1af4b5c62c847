"""What a table cannot always say of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tailmargin.spelling import ARGUMENTS, Spelling


@dataclass(frozen=True)
class FileChoices:
    """The encoding and the sheet that a user named for a training file. They settle any doubt in later files."""

    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Dialect:
    """The user's options for reading a table. Those that are None are worked out from the file.

    `dates` is "dmy" or "mdy", and `prose` is whether a column holds texts. `trained` are the choices that a model was
    fitted with. `spelling` is how this user would set an option, for messages. `kinds` are those that the user gave to
    training columns, by their names.
    """

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    dates: str | None = None
    prose: bool = False
    trained: FileChoices = FileChoices()
    spelling: Spelling = ARGUMENTS
    kinds: Mapping[str, str] = field(default_factory=dict)

    @property
    def file_choices(self) -> FileChoices:
        return FileChoices(self.encoding, self.sheet)
