"""One job of a launch: skip it, resume it or start it, and record how it ended."""

import json
import os
import traceback
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.experiment import folder as names
from tailmargin.experiment.config import LAUNCH_VARIABLE, Config, checked, essence, run_name, with_absolute_paths
from tailmargin.experiment.folder import RunFolder
from tailmargin.experiment.loggers import RunLog, open_log
from tailmargin.experiment.model import metrics
from tailmargin.experiment.processes import Job, cluster_and_rank
from tailmargin.experiment.run import run
from tailmargin.experiment.summary import print_results
from tailmargin.files import strict
from tailmargin.report.runs import flatten
from tailmargin.terminal import say

_PRODUCTS = (
    names.RESULTS,
    names.CHECKPOINT,
    names.KERNEL_MODEL,
    names.NETWORK_MODEL,
    names.INDICES,
    names.METRICS,
    names.RECORD,
)


@dataclass(frozen=True)
class _Plan:
    """`earlier` is the record of the run that this one continues, if any."""

    earlier: dict[str, Any]
    checkpoint: Path | None = None
    done: bool = False


def run_job(config: Config, path: Path, overrides: list[str], sweep: str | None) -> bool:
    """Whether the job finished. A failure is printed and recorded, never raised, so the sweep goes on."""
    folder, name, log = RunFolder(path), run_name(overrides), RunLog()
    record = {
        "name": name,
        "overrides": overrides,
        "config": strict(with_absolute_paths(config)),
        "launch": os.environ.get(LAUNCH_VARIABLE),
        "state": "running",
        "error": None,
    }
    plan = _plan(config, record["config"], folder, sweep)
    if cluster_and_rank()[1]:
        if not plan.done and config["solver"]["name"] == "gd":
            run(checked(config), Job(path, plan.checkpoint))
        return True
    if plan.done:
        folder.update(launch=record["launch"], name=name, state="finished")
        say(f"Skipping {name}: already finished.")
        return True
    folder.set_aside(*([names.RESULTS] if plan.earlier else _PRODUCTS))
    record |= {"id": plan.earlier.get("id") or uuid.uuid4().hex[:12], "group": plan.earlier.get("group") or sweep}
    folder.write(names.RECORD, record)
    say(f"\n{name}" + (f" (resuming from {plan.checkpoint})" if plan.checkpoint else ""))
    state, message = "interrupted", None
    try:
        log = open_log(record["config"], path, name, record["group"], record["id"])
        config = checked(config)
        results = {"config": config, **run(config, Job(path, plan.checkpoint, log.log))}
        sections = ("train", "test", "theory", "estimate", "solver")
        final = {
            key: value
            for part in sections
            for key, value in metrics(part, results[part], results["class_names"]).items()
        }
        log.log(final, results["solver"].get("steps", 0))
        log.summarise(results)
        folder.write(names.RESULTS, results)
        print_results(results)
        print(f"Results: {path / names.RESULTS}", flush=True)
        state = "finished"
    except Exception as error:
        state, message = "failed", describe(error)
        say(f"Error: {message}" if isinstance(error, InputError | MemoryError | OSError) else traceback.format_exc())
    finally:
        folder.update(state=state, error=message)
        log.finish(state)
    return state == "finished"


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer examples (dataset.n_max), or a smaller image size."
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"


def _plan(config: Config, stored: Config, folder: RunFolder, sweep: str | None) -> _Plan:
    if config["resume"] is not None:
        source = RunFolder.holding(Path(str(config["resume"])))
        earlier = source.record()
        before, now = (flatten(essence(each, "trainer")) for each in (earlier["config"], stored))
        if changed := [key for key in now if key in before and before[key] != now[key]]:
            raise InputError(
                f"resume={source.path} was run with {changed[0]}={json.dumps(before[changed[0]])}. "
                "Only trainer and logger settings can change; leave out resume to start afresh."
            )
        if source.checkpoint is None:
            raise InputError(
                f"resume={source.path} has no checkpoint: only solver=gd saves one, after its first epoch. "
                "Run the command again without resume."
            )
        return _Plan(earlier, source.checkpoint)
    earlier = folder.readable(names.RECORD)
    if sweep is None or essence(earlier.get("config", {})) != essence(stored):
        return _Plan({})
    if "test" in folder.readable(names.RESULTS):
        return _Plan(earlier, done=True)
    return _Plan(earlier, folder.checkpoint)
