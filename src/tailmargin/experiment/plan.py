"""Whether a job is skipped, continued from a checkpoint or started afresh."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.experiment.config import Config, checked, essence
from tailmargin.experiment.folder import RECORD, RESULTS, RunFolder
from tailmargin.experiment.inputs import changed_input
from tailmargin.experiment.processes import trainer_arguments
from tailmargin.report.runs import flatten
from tailmargin.terminal import say


@dataclass(frozen=True)
class Plan:
    """`earlier` is the record of the run that this one continues, if any."""

    earlier: dict[str, Any]
    checkpoint: Path | None = None
    done: bool = False


def make_plan(config: Config, record: dict[str, Any], folder: RunFolder, in_sweep: bool) -> Plan:
    """`record` is what the job's run.json will hold. Nothing is written, so a refusal leaves the folder as it was."""
    if config["resume"] is not None:
        return _resumption(config, record)
    earlier = folder.readable(RECORD)
    if not in_sweep or essence(earlier.get("config", {})) != essence(record["config"]):
        return Plan({})
    if key := changed_input(earlier, record["inputs"]):
        say(f"Starting {record['name']} afresh: what {key} holds has changed.")
        return Plan({})
    if "test" in folder.readable(RESULTS):
        return Plan(earlier, done=True)
    if folder.checkpoint is not None:
        from tailmargin.training.callbacks import read_torch

        try:
            read_torch(folder.checkpoint)
        except InputError:
            say(f"Starting {record['name']} afresh: {folder.checkpoint} cannot be read.")
            return Plan({})
    return Plan(earlier, folder.checkpoint)


def _resumption(config: Config, record: dict[str, Any]) -> Plan:
    source = RunFolder.holding(Path(str(config["resume"])))
    earlier = source.record()
    before, now = (flatten(essence(each["config"], "trainer")) for each in (earlier, record))
    if changed := [key for key in now if key in before and before[key] != now[key]]:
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
    trainer_arguments(checked(config))
    return Plan(earlier, source.checkpoint)
