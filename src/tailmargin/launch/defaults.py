"""A run or a sweep that began on an earlier release goes on with the defaults that it began with."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tailmargin.encoders.spec import NO_WEIGHTS
from tailmargin.launch.config import key_of
from tailmargin.runs.config import Config
from tailmargin.runs.folder import RECORD, RunFolder

# Each key of a network whose default has changed, with today's and with that of the releases that recorded none.
_CHANGED = {"batch_norm": ("auto", "frozen"), "dropout": ("auto", False)}


def earlier_defaults(config: Config, folder: RunFolder, overrides: Sequence[str], in_sweep: bool) -> dict[str, Any]:
    """Return the keys of `backbone` that this job takes from the run or the sweep that it continues."""
    backbone = config["backbone"]
    typed = set(map(key_of, overrides))
    unset = [
        key for key, (today, _) in _CHANGED.items() if backbone.get(key) == today and f"backbone.{key}" not in typed
    ]
    if not unset or backbone.get("weights") == NO_WEIGHTS:
        return {}
    if config["resume"] is not None:
        begun = [RunFolder.holding(Path(str(config["resume"])))]
    else:
        begun = [RunFolder(path.parent) for path in folder.path.parent.glob(f"*/{RECORD}")] if in_sweep else []
    for record in (each.readable(RECORD) for each in begun):
        if record and record["config"]["backbone"].get("name") == backbone.get("name"):
            began_with = record.get("defaults", {key: then for key, (_, then) in _CHANGED.items()})
            if began_with:
                return {key: began_with[key] for key in unset if key in began_with}
    return {}
