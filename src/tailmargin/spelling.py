"""How each entry point spells an option, so that a message can name the one that its reader can set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tailmargin.checks import Array

_MOST_LISTED = 10
_LONGEST = 200


@dataclass(frozen=True)
class Spelling:
    """`names` has this entry point's words for each option and remedy that it has.

    `template` joins an option's name to a value, and `kind_template` sets a column's kind.
    """

    names: Mapping[str, str]
    template: str
    kind_template: str = ""

    def has(self, option: str) -> bool:
        return option in self.names

    def without(self, option: str) -> "Spelling":
        """Return the spelling for an entry point that lacks this option."""
        return replace(self, names={key: name for key, name in self.names.items() if key != option})

    def name(self, option: str) -> str:
        """Return the option as users type it, such as `--dates`."""
        return self.names[option]

    def setting(self, option: str, *values: str) -> str:
        """Return the option with each of these values, such as `--dates dmy or --dates mdy`."""
        return " or ".join(self._setting(option, value) for value in values)

    def kind(self, column: str, kind: str) -> str:
        """Return the option that gives a column this kind, such as `--kind "zip=category"`."""
        return self.kind_template.format(column=column, kind=kind)

    def _setting(self, option: str, value: str) -> str:
        if self is CONFIG_KEYS and value == ",":  # Hydra reads a bare comma as a sweep
            return f"""'{self.name(option)}=","'"""
        return self.template.format(self.name(option), value)


_OF_TABLES = ("label", "text", "image", "ignore", "group", "encoding", "separator", "decimal", "dates", "sheet")

FLAGS = Spelling(
    {name: f"--{name}" for name in (*_OF_TABLES, "objective", "priors", "confidence")}
    | {"max errors": "--max-error", "costs": "--cost"}
    | {"kinds": "--kind", "with columns": "--with-columns", "keep examples": "--keep-examples"}
    | {"no groups": "--group none", "drop label": "with --drop-label", "audit": "`tailmargin audit`"},
    "{} {}",
    '--kind "{column}={kind}"',
)
CONFIG_KEYS = Spelling(
    {name: f"dataset.{name}" for name in _OF_TABLES}
    | {"objective": "loss.objective", "no groups": "dataset.group=none"}
    | {"kinds": "dataset.kinds", "with columns": "dataset.with_columns=true"}
    | {"drop label": "of dataset.classes", "audit": "`tailmargin audit`"},
    "{}={}",
    "'dataset.kinds={{{column}:{kind}}}'",
)
_IN_PYTHON = {
    "group": "groups=",
    "no groups": "groups=range(len(y))",
    "drop label": "of X and y",
    "audit": "tailmargin.audit_labels",
}
ARGUMENTS = Spelling(
    {name: name for name in ("decimal", "dates", "objective", "priors", "confidence", "costs")}
    | {"max errors": "max_errors"}
    | {"kinds": "kinds=", "text": "text=", "image": "image="}
    | {"with columns": "with_columns=True", "keep examples": "keep_examples=True"}
    | _IN_PYTHON,
    '{}="{}"',
    "kinds={{{column!r}: {kind!r}}}",
)
NO_READING_OPTIONS = Spelling(_IN_PYTHON, "")


def listed(items: Sequence[str], most: int = _MOST_LISTED) -> str:
    """Return the first few items for a message, and how many more there are."""
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(names: Sequence[str] | Array, most: int = _MOST_LISTED) -> str:
    """Return the names as `listed` does, each in quotes if it is a text, and cut short if it is very long."""
    written = map(repr, np.asarray(names, dtype=object).tolist())
    return listed([text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..." for text in written], most)
