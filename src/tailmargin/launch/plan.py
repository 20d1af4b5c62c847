"""Whether a job is skipped, continued from a checkpoint or started afresh."""

import json
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.experiment.shared import Shared
from tailmargin.launch.inputs import changed_input
from tailmargin.launch.own_code import edited_module
from tailmargin.launch.settings import settings_of
from tailmargin.runs.config import as_trained, essence, flatten
from tailmargin.runs.folder import INDICES, RECORD, RESULTS, RunFolder
from tailmargin.runs.results import Results
from tailmargin.runs.trust import is_own
from tailmargin.terminal import say


@dataclass(frozen=True)
class Plan:
    """`earlier` is the record of the run that this one continues, if any, and `done` its results if it finished.

    `code_folder` is where that run found the user's own parts. It is None unless the user started or allowed that run.
    """

    earlier: dict[str, Any]
    checkpoint: Path | None = None
    done: Results | None = None
    code_folder: str | None = None


def make_plan(record: dict[str, Any], folder: RunFolder, in_sweep: bool, shared: Shared) -> Plan:
    """Return what to do with a job whose run.json will hold `record`.

    Nothing is written, so a refusal leaves the folder as it was.
    """
    start = record["config"]["backbone"].get("start")
    own_folders = [folder.path, folder.path.parent] if in_sweep else [folder.path]
    if start and Path(start).resolve() in map(Path.resolve, own_folders):
        raise InputError(f"backbone.start={start} is where this run would write. Give the second stage its own folder.")
    if record["config"]["resume"] is not None:
        return _resumption(record, shared)
    earlier = as_trained(folder.readable(RECORD))
    if not in_sweep or essence(earlier.get("config", {})) != essence(record["config"]):
        return Plan({})
    if key := changed_input(earlier, record["inputs"]):
        say(f"Starting {record['name']} afresh: what {key} holds has changed.")
        return Plan({})
    if key := edited_module(earlier, shared):
        say(f"Starting {record['name']} afresh: the code that {key} names has changed.")
        return Plan({})
    if _encoder_has_changed(record, folder, shared):
        say(f"Starting {record['name']} afresh: its pretrained model has changed.")
        return Plan({})
    with suppress(InputError):
        return Plan(earlier, done=Results.read(folder.path / RESULTS))
    if folder.checkpoint is not None:
        from tailmargin.encoders.torch_files import read_torch

        try:
            read_torch(folder.checkpoint)
        except InputError:
            say(f"Starting {record['name']} afresh: {folder.checkpoint} cannot be read.")
            return Plan({})
    return Plan(earlier, folder.checkpoint, code_folder=_code_folder(folder))


def _code_folder(folder: RunFolder) -> str | None:
    return folder.record().get("started_in") if is_own(folder) else None


def _resumption(record: dict[str, Any], shared: Shared) -> Plan:
    """Return the plan for `resume=`, or raise if the run cannot be continued as it was."""
    source = RunFolder.holding(Path(str(record["config"]["resume"])))
    earlier = as_trained(source.record())
    before = flatten(essence(earlier["config"], "trainer"))
    now = flatten(essence(record["config"], "trainer"))
    changed = [key for key in now if key in before and before[key] != now[key]]
    if changed:
        key = min(changed, key=lambda key: key.count("."))  # a changed group explains its changed keys
        if key == "solver.kept_by":  # which follows from the objective
            key = "objective"
            before[key] = earlier["config"][key]
        raise InputError(
            f"resume={source.path} was run with {key}={json.dumps(before[key])}. "
            "Only trainer and logger settings can change; leave out resume to start afresh."
        )
    if changed_key := changed_input(earlier, record["inputs"]):
        raise InputError(
            f"{now[changed_key]} has changed since {source.path} was run. Restore it, or leave out resume."
        )
    if source.checkpoint is None:
        raise InputError(
            f"resume={source.path} has no checkpoint: only solver=gd saves one, after its first epoch. "
            "Run the command again without resume."
        )
    settings = settings_of(record["config"])
    settings.backbone.trainer_arguments(settings.trainer)  # which raises for a mistake in the trainer's keys
    if _encoder_has_changed(record, source, shared):
        raise InputError(
            f"The pretrained model has changed since {source.path} was run. Restore it, or leave out resume."
        )
    if edited := edited_module(earlier, shared):
        warnings.warn(
            f"The code that {edited} names has changed since {source.path} began, and the run goes on with the new "
            "code. Leave out resume to start afresh.",
            stacklevel=2,
        )
    return Plan(earlier, source.checkpoint, code_folder=_code_folder(source))


def _encoder_has_changed(record: dict[str, Any], folder: RunFolder, shared: Shared) -> bool:
    """Return whether the run in `folder` recorded a pretrained model that the job would no longer get.

    The model is loaded to tell, since a name on the hub or a folder may come to hold other weights of the same size.
    """
    recorded = folder.readable(INDICES).get("encoder")
    return recorded is not None and settings_of(record["config"]).encoder_differs(recorded, shared)
