"""The command line as people and programs type it, turned into one that Hydra accepts."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.types import RunMode

from tailmargin.exceptions import InputError
from tailmargin.files import LOCAL_MODEL
from tailmargin.launch import hydra_internals
from tailmargin.launch.config import PATH_KEYS, compose, explained, hydra_session, key_of, with_open_keys
from tailmargin.runs.config import as_trained, flatten
from tailmargin.runs.folder import RunFolder
from tailmargin.runs.trust import is_own, mark_as_own, may_name_code, untrusted
from tailmargin.terminal import say

_SWEEP_FLAGS = {"-m", "--multirun"}
_SHOW_FLAGS = {"--cfg", "-c", "--info", "-i"}
_HELP_FLAGS = {"--help", "-h", "--hydra-help", "--version"}
_CONFIG_DIR_FLAGS = {"--config-dir", "-cd"}
_TRUST_FLAG = "--trust"  # ours, and not Hydra's
_COMPLETION_FLAGS = {"-sc", "--shell-completion"}


@dataclass(frozen=True)
class CommandLine:
    """A command's arguments, split into config overrides and Hydra's flags. A flag's value follows it in `flags`."""

    overrides: list[str]
    flags: list[str]

    @classmethod
    def of(cls, arguments: list[str]) -> "CommandLine":
        """Return the command line of `arguments`, with free text quoted and with what `resume=RUN` brings back."""
        takes_value = hydra_internals.flags()
        flags: list[str] = []
        overrides: list[str] = []
        for argument in arguments:
            last_flag = flags[-1] if flags else ""
            name, equals, value = argument.partition("=")
            is_flag_value = takes_value.get(last_flag) or (last_flag in ("--info", "-i") and not equals)
            if is_flag_value:
                flags.append(argument)
            elif name.startswith("--") and equals and not any(flag.startswith(name) for flag in takes_value):
                # `wandb agent` writes overrides as --key=value, and null as None.
                value = "null" if value == "None" else value
                overrides.append(f"{name[2:]}={value}")
            elif takes_value.get(name) and equals:
                flags += [name, value]
            elif argument == _TRUST_FLAG:
                continue
            elif argument.startswith("-"):
                flags.append(argument)
            else:
                overrides.append(argument)
        return cls([_quote_text(item) for item in overrides], flags).with_resumed(_TRUST_FLAG in arguments)

    @property
    def config_dir(self) -> str | None:
        """The absolute path that the last `--config-dir` gives, or None if there is none."""
        given = [value for flag, value in zip(self.flags, self.flags[1:]) if flag in _CONFIG_DIR_FLAGS]
        return os.path.abspath(given[-1]) if given else None

    @property
    def only_prints(self) -> bool:
        return bool(set(self.flags) & {*_SHOW_FLAGS, *_COMPLETION_FLAGS, *_HELP_FLAGS})

    def for_hydra(self) -> list[str]:
        """Return the arguments to give Hydra. It rejects a flag between overrides, so flags go behind them all."""
        overrides = with_open_keys(self.overrides)
        given = set(self.flags)
        if given & _SWEEP_FLAGS and given & _SHOW_FLAGS:
            say("This is the first job of the sweep.")
            first_job = jobs_of(overrides, self.config_dir)[0]
            other_flags = [flag for flag in self.flags if flag not in _SWEEP_FLAGS]
            return [*first_job, *other_flags]
        if not given & _COMPLETION_FLAGS:
            overrides = _open_swept_keys(overrides, self.config_dir)
        return [*overrides, *self.flags]

    def with_resumed(self, trust: bool) -> "CommandLine":
        """Return this command line with the overrides, folder and `--config-dir` of the run that `resume` names.

        Those that could bring in code need the user's `trust`, unless the run is their own.
        """
        given = {key_of(item): item.partition("=")[2].strip("'\"") for item in self.overrides}
        if given.get("resume", "null") == "null":
            return self
        folder = RunFolder.holding(Path(given["resume"]))
        record = as_trained(folder.record())
        settings = flatten(record["config"])
        restored = []
        for item in record["overrides"]:
            key = key_of(item)
            # A relative path meant the folder that the run was started from.
            if key in PATH_KEYS and os.path.isabs(str(settings[key]).removeprefix(LOCAL_MODEL)):
                item = f"{key}={quoted(settings[key])}"
            if key not in given and not key.startswith(("launcher", "hydra")):
                restored.append(item)
        overrides = [*restored, *self.overrides]
        if "hydra.run.dir" not in given:
            overrides.append(f"hydra.run.dir={quoted(str(folder.path))}")
        flags = list(self.flags)
        code = list(filter(may_name_code, restored))
        if record.get("config_dir") and not self.config_dir:
            flags += ["--config-dir", record["config_dir"]]
            code.append(f"whatever the files in {record['config_dir']} name")
        if trust:
            mark_as_own(folder)
        elif code and not is_own(folder):
            raise untrusted(folder.path, code)
        return CommandLine(overrides, flags)


def quoted(text: str) -> str:
    """Return `text` as a quoted string of Hydra's override grammar."""
    return QuotedString(text, Quote.double).with_quotes()


def _quote_text(override: str) -> str:
    """Return `override` with its value quoted, if that is a path or a name that needs it.

    Hydra's grammar has no accents, brackets or equals signs in bare values, but paths and names do.
    """
    key, _, value = override.partition("=")
    if not value or value[0] in "'\"" or "${" in value or value == "null":
        return override
    if key in ("resume", "hydra.run.dir", "hydra.sweep.dir") or override == "dataset.decimal=,":
        return f"{key}={quoted(value)}"
    is_free_text = key.lstrip("+") in (*PATH_KEYS, "dataset.label", "dataset.text", "dataset.image", "dataset.sheet")
    is_list_of_texts = key == "dataset.text" and value[0] + value[-1] == "[]"
    if is_free_text and not is_list_of_texts and re.search(r"[^\w/.,: -]", value, re.ASCII):
        return f"{key}={quoted(value)}"
    is_list_of_names = is_list_of_texts or key in ("dataset.classes", "dataset.ignore")
    if is_list_of_names and not value.isascii() and not re.search("['\"]", value):
        quoted_names = re.sub(r"[^][,]+", lambda name: quoted(name[0].strip()), value)
        return f"{key}={quoted_names}"
    return override


def _parsed(overrides: list[str], config_dir: str | None) -> list[Override]:
    """Return the overrides as Hydra parses them, with the options in `config_dir` known to it."""
    with hydra_session():
        loader = GlobalHydra.instance().config_loader()
        if config_dir:
            loader.load_configuration("config", [f"hydra.searchpath=['file://{config_dir}']"], RunMode.RUN)
        return OverridesParser.create(loader).parse_overrides(overrides)


def jobs_of(overrides: list[str], config_dir: str | None) -> list[list[str]]:
    """Return the overrides of each job in the sweep over `overrides`."""
    with explained():
        return hydra_internals.jobs_of(_parsed(overrides, config_dir))


def kinds_of_job(overrides: list[str], config_dir: str | None) -> Iterator[list[str]]:
    """Yield jobs that stand for all those of a sweep, whichever sweeper runs it. A range of numbers gives its ends."""

    def choices(override: Override) -> list[str]:
        if not override.is_sweep_override():
            return [str(override.input_line)]
        sweep: Any = override.value()
        values = [sweep.start, sweep.end] if override.is_interval_sweep() else list(override.sweep_string_iterator())
        if all(re.fullmatch(r"[-+.\de]+", str(value)) for value in values):
            values = values[:1] if override.key_or_group == "seed" else [*values[:1], *values[1:][-1:]]
        return [f"{override.get_key_element()}={value}" for value in values]

    with explained():
        each = list(map(choices, _parsed(overrides, config_dir)))
    yield from map(list, product(*each))


def _open_swept_keys(overrides: list[str], config_dir: str | None) -> list[str]:
    """Return the overrides with `++` before each key that only the options of a swept group have.

    Hydra first composes a sweep without its swept groups, and would refuse such a key. Every job must have it.
    """
    top_level = [
        item for item in overrides if "." not in key_of(item) and not key_of(item).startswith(("hydra", "resume"))
    ]
    nested_keys = {
        key_of(item) for item in overrides if "." in key_of(item) and not item.startswith(("+", "~", "hydra"))
    }
    may_sweep = any(re.search(r"[,(]", item) for item in top_level)
    if not nested_keys or not may_sweep:
        return overrides

    swept_values = {}
    for parsed in _parsed(top_level, config_dir):
        if parsed.is_sweep_override():
            values = list(parsed.sweep_string_iterator()) if parsed.is_choice_sweep() else []
            swept_values[str(parsed.input_line)] = values
    fixed = [item for item in top_level if item not in swept_values]
    swept_groups = [
        [f"{key_of(item)}={value}" for value in values]
        for item, values in swept_values.items()
        if values and key_of(item) != "seed"
    ]
    if not swept_groups:
        return overrides

    keys_to_open = nested_keys - flatten(compose(fixed, config_dir)).keys()
    if not keys_to_open:
        return overrides
    for job in product(*swept_groups):
        absent = keys_to_open - flatten(compose([*fixed, *job], config_dir)).keys()
        if absent:
            raise InputError(f"{min(absent)} is not a key of {' '.join(job)}. Check the spelling, or sweep that apart.")
    return [f"++{item}" if key_of(item) in keys_to_open else item for item in overrides]


def completion_line(line: str) -> str:
    """Return the line that the shell asks to have completed, with any `-m` moved in front, where Hydra can parse it."""
    sweep_flag = r"\s(-m|--multirun)(?=\s)"
    if not re.search(sweep_flag, line):
        return line
    program = r"^(\s*(?:\S*python\S*\s+)?\S+)"
    return re.sub(program, r"\1 -m", re.sub(sweep_flag, "", line))
