"""The command line as people type it, turned into one that Hydra accepts."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

from tailmargin.exceptions import InputError
from tailmargin.experiment.config import PATH_KEYS
from tailmargin.experiment.folder import RunFolder
from tailmargin.report.runs import flatten

_TAKES_VALUE = (
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-path",
    "-cp",
    "--config-name",
    "-cn",
    "--config-dir",
    "-cd",
    "--experimental-rerun",
)


def for_hydra(arguments: list[str]) -> list[str]:
    """Hydra rejects a flag between overrides, so flags move behind them all."""
    flags: list[str] = []
    overrides: list[str] = []
    for argument in arguments:
        is_value = flags and (flags[-1] in _TAKES_VALUE or (flags[-1] in ("--info", "-i") and "=" not in argument))
        (flags if is_value or argument.startswith("-") else overrides).append(argument)
    return [*open_trainer_keys(_with_resumed(list(map(_quote_text, overrides)))), *flags]


def open_trainer_keys(overrides: Iterable[str]) -> list[str]:
    """Any of Lightning's arguments can be set without a `+`. They are checked when the Trainer is made."""
    return [f"++{item}" if item.startswith("trainer.") else item for item in overrides]


def _quote_text(override: str) -> str:
    """Hydra's grammar has no accents, brackets or equals signs in bare values, but paths and class names do."""
    key, _, value = override.partition("=")
    if not value or value[0] in "'\"" or "${" in value:
        return override
    if key in ("resume", "hydra.run.dir", "hydra.sweep.dir"):
        return f"{key}={_quoted(value)}"
    if key.lstrip("+") in PATH_KEYS and re.search(r"[^\w/.,: -]", value, re.ASCII):
        return f"{key}={_quoted(value)}"
    if key == "dataset.classes" and not value.isascii() and not re.search("['\"]", value):
        return f"{key}={re.sub(r'[^][,]+', lambda name: _quoted(name[0].strip()), value)}"
    return override


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\\\\", "\\")


def _with_resumed(overrides: list[str]) -> list[str]:
    """`resume=RUN` brings back that run's overrides and folder."""
    given = {item.partition("=")[0].lstrip("+"): item.partition("=")[2].strip("'\"") for item in overrides}
    if given.get("resume", "null") == "null":
        return overrides
    folder = RunFolder.holding(Path(given["resume"]))
    record, saved = folder.record(), []
    settings = flatten(record["config"])
    for item in record["overrides"]:
        key = item.partition("=")[0].lstrip("+")
        # A relative path meant the folder that the run was started from.
        if key in PATH_KEYS and os.path.isabs(str(settings[key]).removeprefix("local-dir:")):
            item = f"{key}={_quoted(settings[key])}"
        if key not in given and not key.startswith("launcher"):
            saved.append(item)
    return [*saved, *overrides, *([] if "hydra.run.dir" in given else [f"hydra.run.dir={_quoted(str(folder.path))}"])]


def explain(error: Exception) -> InputError:
    """Hydra's own message, without its search path and its advice to add misspelt keys."""
    text = str(error).split("Config search path")[0].strip() or str(error.__cause__)
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return InputError(f"{unknown[1]} is not a key of this config. Check the spelling; --cfg job lists the keys.")
    if missing := re.search(r"Could not find '(\w+)/([^']*)'.*Available options in '\w+':(.*)", text, re.DOTALL):
        return InputError(
            f"{missing[1]}={missing[2]} is not a choice. {missing[1]} is one of {', '.join(missing[3].split())}."
        )
    if ambiguous := re.match(r"Ambiguous value for argument '([^']+)'", text):
        return InputError(f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b].")
    return InputError(" ".join(text.split()))
