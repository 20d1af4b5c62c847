"""A run or a sweep that began on an earlier release goes on with the defaults that it began with."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tailmargin.encoders.spec import NO_WEIGHTS
from tailmargin.launch.config import key_of
from tailmargin.runs.config import Config, is_on_mixture, predates_full_theory
from tailmargin.runs.folder import RECORD, RunFolder

# Each key whose default has changed, by its group, with today's and with that of the releases that recorded none.
_CHANGED: dict[str, dict[str, tuple[Any, Any]]] = {
    "backbone": {
        "batch_norm": ("auto", "frozen"),
        "dropout": ("auto", False),
        "compile": ("auto", False),
        "workers": (None, 0),
    },
    "trainer": {"precision": ("auto", "32-true")},
    "dataset": {"rules": (5, 4), "standardise": ("auto", False)},
}


def take_earlier_defaults(config: Config, folder: RunFolder, overrides: Sequence[str], in_sweep: bool) -> Config:
    """Put into `config` the defaults of the run or the sweep that this job continues, and return them by their keys."""
    typed = set(map(key_of, overrides))
    taken: Config = {}
    for group, changed in _CHANGED.items():
        node = config[group]
        as_today = [key for key, (today, _) in changed.items() if key in node and node[key] == today]
        unset = [key for key in as_today if f"{group}.{key}" not in typed]
        if unset and node.get("weights") != NO_WEIGHTS and "loader" not in node:
            defaults = _began_with(_records(config, folder, in_sweep), group, node.get("name"), unset)
            node.update(defaults)
            taken |= defaults
    if config["theory"] == "auto" and is_on_mixture(config):
        records = _records(config, folder, in_sweep)
        if any("theory" in each.get("defaults", {}) or predates_full_theory(each["config"]) for each in records):
            config["theory"] = taken["theory"] = "paper"
    return taken


def _records(config: Config, folder: RunFolder, in_sweep: bool) -> list[Config]:
    """Return the record of the run that is resumed, or else those of the sweep's jobs."""
    if config["resume"] is not None:
        begun = [RunFolder.holding(Path(str(config["resume"])))]
    else:
        begun = [RunFolder(path.parent) for path in folder.path.parent.glob(f"*/{RECORD}")] if in_sweep else []
    return [record for each in begun if (record := each.readable(RECORD))]


def _began_with(records: list[Config], group: str, name: str | None, keys: list[str]) -> Config:
    """Return the earlier defaults of these `keys`, from the first of the `records` that has any for this option."""
    for record in records:
        if record["config"][group].get("name") == name:
            recorded = record.get("defaults", {key: then for key, (_, then) in _CHANGED[group].items()})
            if defaults := {key: recorded[key] for key in keys if key in recorded}:
                return defaults
    return {}
