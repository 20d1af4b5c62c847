"""How each entry point spells an option, so that a message can name the one that its reader can set."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Spelling:
    """`names` has what users type for each option that this entry point has. `template` joins a name to a value."""

    names: Mapping[str, str]
    template: str

    def has(self, option: str) -> bool:
        return option in self.names

    def name(self, option: str) -> str:
        """Return the option as users type it, such as `--dates`."""
        return self.names[option]

    def setting(self, option: str, *values: str) -> str:
        """Return the option with each of these values, such as `--dates dmy or --dates mdy`."""
        return " or ".join(self._setting(option, value) for value in values)

    def _setting(self, option: str, value: str) -> str:
        if self is CONFIG_KEYS and value == ",":  # Hydra reads a bare comma as a sweep
            return f"""'{self.name(option)}=","'"""
        return self.template.format(self.name(option), value)


_OF_TABLES = ("label", "text", "ignore", "encoding", "decimal", "dates", "sheet")

FLAGS = Spelling({name: f"--{name}" for name in (*_OF_TABLES, "objective")}, "{} {}")
CONFIG_KEYS = Spelling({name: f"dataset.{name}" for name in _OF_TABLES} | {"objective": "loss.objective"}, "{}={}")
ARGUMENTS = Spelling({name: name for name in ("decimal", "dates", "objective")}, '{}="{}"')
NO_READING_OPTIONS = Spelling({}, "")
