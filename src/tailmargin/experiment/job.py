"""One job of a launch: skip it, resume it or start it, and record how it ended."""

import os
import traceback
import uuid
from pathlib import Path

from tailmargin.exceptions import InputError
from tailmargin.experiment import folder as names
from tailmargin.experiment.config import LAUNCH_VARIABLE, Config, checked, run_name, warn_of_unused, with_absolute_paths
from tailmargin.experiment.folder import RunFolder
from tailmargin.experiment.inputs import fingerprints
from tailmargin.experiment.loggers import RunLog, open_log
from tailmargin.experiment.model import metrics
from tailmargin.experiment.plan import make_plan
from tailmargin.experiment.processes import Job, cluster_and_rank
from tailmargin.experiment.run import run
from tailmargin.experiment.summary import print_results
from tailmargin.files import strict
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


def run_job(config: Config, path: Path, overrides: list[str], sweep: str | None) -> bool:
    """Whether the job finished. A failure is printed and recorded, never raised, so the sweep goes on."""
    folder, name, log = RunFolder(path), run_name(overrides), RunLog()
    stored = strict(with_absolute_paths(config))
    record = {
        "name": name,
        "overrides": overrides,
        "config": stored,
        "inputs": fingerprints(stored),
        "launch": os.environ.get(LAUNCH_VARIABLE),
        "state": "running",
        "error": None,
    }
    plan = make_plan(config, record, folder, sweep is not None)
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
        log = open_log(stored, path, name, record["group"], record["id"])
        config = checked(config)
        warn_of_unused(config, overrides)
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
        # Settings that a resumed run refused must not be brought back by the next attempt.
        kept = ("name", "overrides", "config") if state == "failed" and config["resume"] is not None else ()
        folder.update(state=state, error=message, **{key: plan.earlier[key] for key in kept})
        log.finish(state)
    return state == "finished"


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer examples (dataset.counts), or a smaller image size."
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
