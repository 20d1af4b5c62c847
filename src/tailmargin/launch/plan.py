"""Whether a job is skipped, continued from a checkpoint or started afresh."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.launch.inputs import changed_input
from tailmargin.launch.settings import settings_of
from tailmargin.runs.config import essence, flatten
from tailmargin.runs.folder import RECORD, RESULTS, RunFolder
from tailmargin.runs.results import Results
from tailmargin.terminal import say


@dataclass(frozen=True)
class Plan:
    """`earlier` is the record of the run that this one continues, if any, and `done` its results if it finished."""

    earlier: dict[str, Any]
    checkpoint: Path | None = None
    done: Results | None = None


def make_plan(record: dict[str, Any], folder: RunFolder, in_sweep: bool) -> Plan:
    """`record` is what the job's run.json will hold. Nothing is written, so a refusal leaves the folder as it was."""
    if record["config"]["resume"] is not None:
        return _resumption(record)
    earlier = folder.readable(RECORD)
    if not in_sweep or essence(earlier.get("config", {})) != essence(record["config"]):
        return Plan({})
    if key := changed_input(earlier, record["inputs"]):
        say(f"Starting {record['name']} afresh: what {key} holds has changed.")
        return Plan({})
    with suppress(InputError):
        return Plan(earlier, done=Results.read(folder.path / RESULTS))
    if folder.checkpoint is not None:
        from tailmargin.training.callbacks import read_torch

        try:
            read_torch(folder.checkpoint)
        except InputError:
            say(f"Starting {record['name']} afresh: {folder.checkpoint} cannot be read.")
            return Plan({})
    return Plan(earlier, folder.checkpoint)


def _resumption(record: dict[str, Any]) -> Plan:
    source = RunFolder.holding(Path(str(record["config"]["resume"])))
    earlier = source.record()
    before, now = (flatten(essence(each["config"], "trainer")) for each in (earlier, record))
    changed = [key for key in now if key in before and before[key] != now[key]]
    if changed := sorted(changed, key=lambda key: key.count(".")):
        raise InputError(
            f"resume={source.path} was run with {changed[0]}={json.dumps(before[changed[0]])}. "
            "Only trainer and logger settings can change; leave out resume to start afresh."
        )
    if key := changed_input(earlier, record["inputs"]):
        raise InputError(f"{now[key]} has changed since {source.path} was run. Restore it, or leave out resume.")
    if source.checkpoint is None:
        raise InputError(
            f"resume={source.path} has no checkpoint: only solver=gd saves one, after its first epoch. "
            "Run the command again without resume."
        )
    settings = settings_of(record["config"])
    settings.backbone.trainer_arguments(settings.trainer)
    return Plan(earlier, source.checkpoint)
