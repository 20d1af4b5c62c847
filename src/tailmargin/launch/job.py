"""One job of a launch: skip it, resume it or start it, and record how it ended."""

import os
import sys
import traceback
import uuid
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

from tailmargin.exceptions import InputError
from tailmargin.experiment.options.encoders import Pretrained
from tailmargin.experiment.run import run
from tailmargin.experiment.shared import Shared
from tailmargin.files import strict
from tailmargin.launch.arguments import import_from
from tailmargin.launch.config import LAUNCH_VARIABLE, completed, run_name
from tailmargin.launch.inputs import fingerprints
from tailmargin.launch.objective import Objective
from tailmargin.launch.plan import Plan, make_plan
from tailmargin.launch.settings import as_checked, option_of, settings_of, warn_of_unused
from tailmargin.report.summary import print_results
from tailmargin.runs.config import Config, flatten
from tailmargin.runs.folder import PRODUCTS, RECORD, RESULTS, RunFolder
from tailmargin.runs.results import Results
from tailmargin.terminal import say
from tailmargin.tracking.log import RunIdentity, RunLog
from tailmargin.tracking.options import Logger
from tailmargin.training.ranks import cluster_and_rank, report_failure
from tailmargin.training.settings import Job


@dataclass(frozen=True)
class Launch:
    """What the jobs of one command have in common. With `steered`, a sweeper needs each job's objective."""

    sweep: str | None = None
    shared: Shared = field(default_factory=Shared)
    started_in: Path = field(default_factory=Path.cwd)
    config_dir: str | None = None
    steered: bool = False


def run_job(config: Config, path: Path, overrides: list[str], launch: Launch) -> Results:
    """Raises whatever stops the job, after recording it."""
    config, folder, name = strict(completed(config, launch.started_in)), RunFolder(path), run_name(overrides)
    record = {
        "name": name,
        "overrides": overrides,
        "config": config,
        "inputs": fingerprints(config),
        "launch": os.environ.get(LAUNCH_VARIABLE),
        "config_dir": launch.config_dir,
        "started_in": str(launch.started_in),
        "state": "running",
        "error": None,
    }
    plan = make_plan(record, folder, launch.sweep is not None)
    record["started_in"] = plan.earlier.get("started_in", record["started_in"])
    import_from(record["started_in"])
    if plan.done:
        folder.update(launch=record["launch"], name=name, state="finished")
        say(f"Skipping {name}: already finished.")
        return _with_objective(plan.done, Objective(config["objective"]), launch)
    folder.set_aside(*([RESULTS] if plan.earlier else PRODUCTS))
    given = None if launch.sweep else os.environ.get("WANDB_RUN_ID")
    run_id, group = plan.earlier.get("id") or given or uuid.uuid4().hex[:12], plan.earlier.get("group") or launch.sweep
    folder.write(RECORD, record | {"id": run_id, "group": group})
    say(f"\n{name}" + (f" (resuming from {plan.checkpoint})" if plan.checkpoint else ""))
    state, message, log = "interrupted", None, RunLog()
    try:
        objective = Objective(config["objective"])
        identity = RunIdentity(
            path, name, group, run_id, bool(plan.earlier), flatten(config), ["oracle"] * objective.oracle
        )
        log = option_of(Logger, config["logger"]).open(identity)
        settings = settings_of(config)
        warn_of_unused(settings, overrides)
        results = run(settings, _job(path, plan, log), launch.shared)
        results = replace(results, config=as_checked(config, settings), objective=objective.of(results))
        results.write(path / RESULTS)
        state = "finished"
        _announce(results, path, log)
    except Exception as error:
        state, message = "failed", describe(error)
        report_failure(path, error)
        raise
    finally:
        # Settings that a resumed run refused must not be brought back by the next attempt.
        kept = ("name", "overrides", "config") if state == "failed" and config["resume"] is not None else ()
        folder.update(state=state, error=message, **{key: plan.earlier[key] for key in kept})
        if state == "interrupted" and not launch.sweep and folder.checkpoint:
            say(f"To continue, run again with only resume={path}")
        log.finish(state)
    return _with_objective(results, objective, launch)


def attempt_job(config: Config, path: Path, overrides: list[str], launch: Launch) -> Results | None:
    """A failure is printed, never raised, so that a sweep goes on. Ranks other than the first return nothing."""
    try:
        if cluster_and_rank()[1] == 0:
            return run_job(config, path, overrides, launch)
        config = strict(completed(config, launch.started_in))
        plan = make_plan(
            {"name": run_name(overrides), "config": config, "inputs": fingerprints(config)},
            RunFolder(path),
            launch.sweep is not None,
        )
        import_from(plan.earlier.get("started_in", str(launch.started_in)))
        if not plan.done and (settings := settings_of(config)).solver.descends:
            run(settings, Job(path, plan.checkpoint), launch.shared)
        elif not plan.done and isinstance(settings.encoder, Pretrained):  # only the encoding can be shared
            settings.encoder.features(settings.data(launch.shared), settings.trainer, launch.shared)
    except Exception as error:
        report_failure(path, error)
        say(
            f"Error: {describe(error)}"
            if isinstance(error, InputError | MemoryError | OSError)
            else traceback.format_exc()
        )
    return None


def _job(path: Path, plan: Plan, log: RunLog) -> Job:
    worker = [sys.executable, "-m", "tailmargin.launch.worker", str(path), str(plan.checkpoint or "")]
    return Job(path, plan.checkpoint, log.log, worker)


def _announce(results: Results, path: Path, log: RunLog) -> None:
    print_results(results)
    chosen = results.objective or {}
    if chosen.get("oracle"):
        print(f"The objective is {chosen['name']}. That is test data, so what it picks is an oracle's choice.")
    print(f"Results: {path / RESULTS}", flush=True)
    try:
        log.log(results.metrics() | ({"objective": chosen["value"]} if chosen else {}), results.solver.get("steps", 0))
        log.summarise(results)
    except Exception as error:  # whatever a tracker's client or server does, the run has finished
        warnings.warn(f"The results are saved, but could not all be logged: {describe(error)}", stacklevel=2)


def _with_objective(results: Results, objective: Objective, launch: Launch) -> Results:
    results = replace(results, objective=objective.of(results))
    if results.objective is None and (launch.steered or objective.name != "auto"):
        raise InputError(objective.missing())
    return results


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer examples (dataset.counts), or a smaller image size."
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
