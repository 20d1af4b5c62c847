"""One job of a launch: skip it, resume it or start it, and record how it ended."""

import os
import sys
import traceback
import uuid
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.experiment.options.encoders import Pretrained
from tailmargin.experiment.run import run
from tailmargin.experiment.shared import Shared
from tailmargin.files import strict
from tailmargin.launch.config import LAUNCH_VARIABLE, completed, run_name
from tailmargin.launch.defaults import take_earlier_defaults
from tailmargin.launch.gpus import least_busy_gpus
from tailmargin.launch.inputs import fingerprints
from tailmargin.launch.objective import Objective
from tailmargin.launch.own_code import code_fingerprints
from tailmargin.launch.plan import Plan, make_plan
from tailmargin.launch.settings import as_checked, option_of, settings_of
from tailmargin.launch.unread import warn_of_unread
from tailmargin.option import import_from
from tailmargin.report.summary import print_results
from tailmargin.runs.config import Config, as_trained, flatten
from tailmargin.runs.folder import NETWORK_WEIGHTS, PRODUCTS, RECORD, RESULTS, RunFolder
from tailmargin.runs.results import Results
from tailmargin.runs.shown import shown_name, without_local_paths
from tailmargin.runs.trust import mark_as_own
from tailmargin.terminal import say, show
from tailmargin.tracking.log import RunIdentity, RunLog
from tailmargin.tracking.options import Logger
from tailmargin.training.distributed.cluster import cluster_and_rank
from tailmargin.training.distributed.ranks import report_failure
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
    """Return the job's results. Whatever stops it is recorded and then raised."""
    folder = RunFolder(path)
    # A sweep may hold one job twice. The second then waits, and finds it finished.
    is_repeat = launch.sweep is not None and folder.readable(RECORD).get("launch") in (None, os.getenv(LAUNCH_VARIABLE))
    with folder.claimed(wait=is_repeat):
        return _run_claimed(strict(completed(config, launch.started_in)), folder, overrides, launch)


def _run_claimed(config: Config, folder: RunFolder, overrides: list[str], launch: Launch) -> Results:
    path = folder.path
    name = run_name(overrides)
    defaults = take_earlier_defaults(config, folder, overrides, launch.sweep is not None)
    record: dict[str, Any] = {
        "name": name,
        "overrides": overrides,
        "config": config,
        "defaults": defaults,
        "inputs": fingerprints(config),
        "launch": os.environ.get(LAUNCH_VARIABLE),
        "config_dir": launch.config_dir,
        "started_in": str(launch.started_in),
        "state": "running",
        "error": None,
    }
    plan = make_plan(record, folder, launch.sweep is not None, launch.shared)
    record["started_in"] = plan.code_folder or record["started_in"]
    record["code"] = plan.earlier.get("code") or code_fingerprints(config, record["started_in"], launch.shared)
    import_from(record["started_in"])
    if plan.done:
        # A job of an earlier release gains the digests that it lacks, so that later edits are noticed.
        code = record["code"] | code_fingerprints(config, plan.earlier.get("started_in", ""), launch.shared)
        folder.update(launch=record["launch"], name=name, state="finished", code=code)
        say(f"Skipping {name}: already finished.")
        return _with_objective(plan.done, Objective(config["objective"]), launch)
    is_continued_here = plan.earlier and plan.earlier == as_trained(folder.readable(RECORD))
    folder.set_aside(*([RESULTS, NETWORK_WEIGHTS] if is_continued_here else PRODUCTS))
    given_id = None if launch.sweep else os.environ.get("WANDB_RUN_ID")
    run_id = plan.earlier.get("id") or given_id or uuid.uuid4().hex[:12]
    group = plan.earlier.get("group") or launch.sweep
    folder.write(RECORD, record | {"id": run_id, "group": group})
    mark_as_own(folder)
    say(f"\n{name} (resuming from {plan.checkpoint})" if plan.checkpoint else f"\n{name}")
    state = "interrupted"
    message = None
    log = RunLog()
    try:
        objective = Objective(config["objective"])
        tags = ["oracle"] if objective.oracle else []
        (shown,) = without_local_paths([(flatten(config), record["started_in"])])
        title = shown_name(name, record["started_in"])
        identity = RunIdentity(path, title, group, run_id, bool(plan.earlier), shown, tags)
        log = option_of(Logger, config["logger"]).open(identity)
        settings = settings_of(config)
        warn_of_unread(settings, overrides)
        with least_busy_gpus(settings, path.parent) if config["launcher"]["name"] == "parallel" else nullcontext():
            results = run(settings, _job(path, plan, log), launch.shared)
        results = replace(results, config=as_checked(config, settings), objective=objective.of(results))
        results.write(path / RESULTS)
        state = "finished"
        _announce(name, results, path, log)
    except Exception as error:
        state = "failed"
        message = describe(error)
        report_failure(path, error)
        raise
    finally:
        # Settings that a resumed run refused must not be brought back by the next attempt.
        kept = ("name", "overrides", "config") if state == "failed" and config["resume"] is not None else ()
        folder.update(state=state, error=message, **{key: plan.earlier[key] for key in kept})
        mark_as_own(folder)
        if state == "interrupted" and not launch.sweep and folder.checkpoint:
            say(f"To continue, run again with only resume={path}")
        log.finish(state)
    return _with_objective(results, objective, launch)


def attempt_job(config: Config, path: Path, overrides: list[str], launch: Launch) -> Results | None:
    """Return the job's results, or None if it failed or this is not its first rank.

    A failure is printed and never raised, so that a sweep goes on.
    """
    try:
        if cluster_and_rank()[1] == 0:
            return run_job(config, path, overrides, launch)
        _help_first_rank(strict(completed(config, launch.started_in)), path, overrides, launch)
    except Exception as error:
        report_failure(path, error)
        is_expected = isinstance(error, InputError | MemoryError | OSError)
        say(f"Error: {describe(error)}" if is_expected else traceback.format_exc())
    return None


def _help_first_rank(config: Config, path: Path, overrides: list[str], launch: Launch) -> None:
    """Do this rank's share of a job, which writes nothing to its folder."""
    take_earlier_defaults(config, RunFolder(path), overrides, launch.sweep is not None)
    record = {"name": run_name(overrides), "config": config, "inputs": fingerprints(config)}
    plan = make_plan(record, RunFolder(path), launch.sweep is not None, launch.shared)
    import_from(plan.code_folder or str(launch.started_in))
    if plan.done:
        return
    settings = settings_of(config)
    if settings.solver.descends:
        run(settings, Job(path, plan.checkpoint), launch.shared)
    elif isinstance(settings.encoder, Pretrained):  # only the encoding can be shared
        settings.encoder.features(settings.data(launch.shared), settings.trainer, launch.shared)


def _job(path: Path, plan: Plan, log: RunLog) -> Job:
    worker = [sys.executable, "-m", "tailmargin.launch.worker", str(path), str(plan.checkpoint or "")]
    return Job(path, plan.checkpoint, log.log, worker)


def _announce(name: str, results: Results, path: Path, log: RunLog) -> None:
    if results.config["launcher"]["name"] == "parallel":  # another job may have started since this one was named
        show(f"\nFinished {name}:")
    print_results(results)
    chosen = results.objective or {}
    if chosen.get("oracle"):
        show(f"The objective is {chosen['name']}. That is test data, so what it picks is an oracle's choice.")
    show(f"Results: {path / RESULTS}")
    try:
        objective = {"objective": chosen["value"]} if chosen else {}
        log.log(_closing_metrics(results) | objective, results.kept_step)
        log.summarise(results)
    except Exception as error:  # whatever a tracker's client or server does, the run has finished
        warnings.warn(f"The results are saved, but could not all be logged: {describe(error)}", stacklevel=2)


def _closing_metrics(results: Results) -> dict[str, float]:
    """Return the results' metrics to log at the step that was kept, less those that would spoil the training curve."""
    on_curve: tuple[str, ...] = ()
    if not results.kept_last:
        on_curve = ("test/", "theory/", "paper/", "estimate/", "limit/", "solver/gap")  # its line must not turn back
    elif results.curve and results.limit is not None:
        on_curve = ("theory/",)  # in the results that is the limit's prediction, and not the step's
    return {name: value for name, value in results.metrics().items() if not name.startswith(on_curve)}


def _with_objective(results: Results, objective: Objective, launch: Launch) -> Results:
    results = replace(results, objective=objective.of(results))
    if results.objective is None and (launch.steered or objective.name != "auto"):
        raise InputError(objective.missing())
    return results


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer examples (dataset.counts), or a smaller image size."
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
