"""The command line as people and programs type it, turned into one that Hydra accepts."""

import os
import re
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.types import RunMode

from tailmargin.exceptions import InputError
from tailmargin.launch import hydra_internals
from tailmargin.launch.config import PATH_KEYS, compose, explained, hydra_session, key_of, open_trainer_keys
from tailmargin.runs.config import flatten
from tailmargin.runs.folder import RunFolder
from tailmargin.terminal import say

_SWEEP, _SHOW, _CONFIG_DIR = {"-m", "--multirun"}, {"--cfg", "-c", "--info", "-i"}, ("--config-dir", "-cd")


@dataclass(frozen=True)
class CommandLine:
    overrides: list[str]
    flags: list[str]

    @classmethod
    def of(cls, arguments: list[str]) -> "CommandLine":
        known, flags, overrides = hydra_internals.flags(), list[str](), list[str]()
        for argument in arguments:
            last, (name, equals, value) = flags[-1] if flags else "", argument.partition("=")
            if known.get(last) or (last in ("--info", "-i") and not equals):
                flags.append(argument)
            elif name.startswith("--") and equals and not any(flag.startswith(name) for flag in known):
                overrides.append(f"{name[2:]}={'null' if value == 'None' else value}")  # as `wandb agent` writes them
            elif argument.startswith("-"):
                flags += [name, value] if known.get(name) and equals else [argument]
            else:
                overrides.append(argument)
        return cls(list(map(_quote_text, overrides)), flags)._with_resumed()

    @property
    def config_dir(self) -> str | None:
        given = [value for flag, value in zip(self.flags, self.flags[1:]) if flag in _CONFIG_DIR]
        return os.path.abspath(given[-1]) if given else None

    def for_hydra(self) -> list[str]:
        """Hydra rejects a flag between overrides, so flags go behind them all."""
        overrides, flags = open_trainer_keys(self.overrides), self.flags
        if _SWEEP & set(flags) and _SHOW & set(flags):
            say("This is the first job of the sweep.")
            return [*jobs_of(overrides, self.config_dir)[0], *(flag for flag in flags if flag not in _SWEEP)]
        if not {"-sc", "--shell-completion"} & set(flags):
            overrides = _open_swept_keys(overrides, self.config_dir)
        return [*overrides, *flags]

    def _with_resumed(self) -> "CommandLine":
        """`resume=RUN` brings back that run's overrides, folder and `--config-dir`."""
        given = {key_of(item): item.partition("=")[2].strip("'\"") for item in self.overrides}
        if given.get("resume", "null") == "null":
            return self
        folder = RunFolder.holding(Path(given["resume"]))
        record, saved = folder.record(), []
        settings = flatten(record["config"])
        for item in record["overrides"]:
            # A relative path meant the folder that the run was started from.
            if (key := key_of(item)) in PATH_KEYS and os.path.isabs(str(settings[key]).removeprefix("local-dir:")):
                item = f"{key}={quoted(settings[key])}"
            if key not in given and not key.startswith(("launcher", "hydra")):
                saved.append(item)
        place = [] if "hydra.run.dir" in given else [f"hydra.run.dir={quoted(str(folder.path))}"]
        searched = ["--config-dir", record["config_dir"]] if record.get("config_dir") and not self.config_dir else []
        return CommandLine([*saved, *self.overrides, *place], [*self.flags, *searched])


def import_from(folder: str | None) -> None:
    """Let users' own parts be found in the folder that a run was started from."""
    if folder and folder not in sys.path:
        sys.path.append(folder)


def quoted(text: str) -> str:
    return QuotedString(text, Quote.double).with_quotes()


def _quote_text(override: str) -> str:
    """Hydra's grammar has no accents, brackets or equals signs in bare values, but paths and names do."""
    key, _, value = override.partition("=")
    if not value or value[0] in "'\"" or "${" in value or value == "null":
        return override
    if key in ("resume", "hydra.run.dir", "hydra.sweep.dir"):
        return f"{key}={quoted(value)}"
    if key.lstrip("+") in (*PATH_KEYS, "dataset.label", "dataset.text", "dataset.sheet") and re.search(
        r"[^\w/.,: -]", value, re.ASCII
    ):
        return f"{key}={quoted(value)}"
    if key in ("dataset.classes", "dataset.ignore") and not value.isascii() and not re.search("['\"]", value):
        return f"{key}={re.sub(r'[^][,]+', lambda name: quoted(name[0].strip()), value)}"
    return override


def _parsed(overrides: list[str], config_dir: str | None) -> list[Override]:
    with hydra_session():
        loader = GlobalHydra.instance().config_loader()
        if config_dir:
            loader.load_configuration("config", [f"hydra.searchpath=['file://{config_dir}']"], RunMode.RUN)
        return OverridesParser.create(loader).parse_overrides(overrides)


def jobs_of(overrides: list[str], config_dir: str | None) -> list[list[str]]:
    with explained():
        return hydra_internals.jobs_of(_parsed(overrides, config_dir))


def _open_swept_keys(overrides: list[str], config_dir: str | None) -> list[str]:
    """Hydra first composes a sweep without its swept groups, and refuses a key that only their options have."""
    groups = [
        item for item in overrides if "." not in key_of(item) and not key_of(item).startswith(("hydra", "resume"))
    ]
    keys = [key_of(item) for item in overrides if "." in key_of(item) and not item.startswith(("+", "~", "hydra"))]
    if not keys or not any(re.search(r"[,(]", item) for item in groups):
        return overrides
    choices = {
        str(each.input_line): list(each.sweep_string_iterator()) if each.is_choice_sweep() else []
        for each in _parsed(groups, config_dir)
        if each.is_sweep_override()
    }
    fixed = [item for item in groups if item not in choices]
    swept = [
        [f"{key_of(item)}={value}" for value in values]
        for item, values in choices.items()
        if values and key_of(item) != "seed"
    ]
    lacking = set(keys) - flatten(compose(fixed, config_dir)).keys() if swept else set()
    for job in product(*swept) if lacking else ():
        if absent := lacking - flatten(compose([*fixed, *job], config_dir)).keys():
            raise InputError(f"{min(absent)} is not a key of {' '.join(job)}. Check the spelling, or sweep that apart.")
    return [f"++{item}" if key_of(item) in lacking else item for item in overrides]


def completion_line(line: str) -> str:
    """What the shell asks to have completed, with `-m` in front where Hydra can parse it."""
    sweep = r"\s(-m|--multirun)(?=\s)"
    if not re.search(sweep, line):
        return line
    return re.sub(r"^(\s*(?:\S*python\S*\s+)?\S+)", r"\1 -m", re.sub(sweep, "", line))
