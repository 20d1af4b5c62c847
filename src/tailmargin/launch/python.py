"""Runs from Python."""

import os
import uuid
import warnings
from pathlib import Path

from tailmargin.exceptions import InputError
from tailmargin.experiment.evaluate import score_again
from tailmargin.launch.arguments import CommandLine
from tailmargin.launch.config import LAUNCH_VARIABLE, compose_with_hydra, explained, plain
from tailmargin.launch.inputs import changed_input, fingerprints
from tailmargin.launch.job import Launch, run_job
from tailmargin.launch.settings import settings_of
from tailmargin.launch.unread import check_keys_are_read
from tailmargin.process import environment
from tailmargin.runs.config import upgraded
from tailmargin.runs.folder import RESULTS, RunFolder
from tailmargin.runs.results import Results
from tailmargin.runs.trust import allow_code


def run(*overrides: str) -> Results:
    """Return the results of one run, as `tailmargin.run` describes."""
    if not all(isinstance(item, str) for item in overrides):
        raise InputError('Give each override as a string of its own: tm.run("dataset=digits", "loss.gamma=0.5").')
    line = CommandLine.of(list(overrides))
    if len(line.flags) > 2 * bool(line.config_dir):
        raise InputError("tm.run makes one run, and takes only the flags --config-dir and --trust. Sweep in a loop.")
    with environment(**{LAUNCH_VARIABLE: uuid.uuid4().hex}), explained():
        composed = compose_with_hydra(line.overrides, line.config_dir)
        folder = Path(composed.hydra.run.dir).absolute()
    if composed.launcher.name != "local":
        raise InputError(f"tm.run works in this process. For launcher={composed.launcher.name}, use train.py.")
    check_keys_are_read(line)
    os.makedirs(folder, exist_ok=True)
    return run_job(plain(composed), folder, list(composed.hydra.overrides.task), Launch(config_dir=line.config_dir))


def evaluate(path: Path, encoder: str | None = None, trust: bool = False) -> Results:
    """Return the results of the run at `path`, with its saved model scored again.

    `encoder` is where the run's pretrained encoder is now, if it has moved. `trust` lets the run's own code run.
    """
    folder = RunFolder.holding(path)
    folder.check_finished()
    stored = Results.read(folder.path / RESULTS)
    record = folder.record()
    allow_code(folder, stored.config["dataset"], trust)
    results = score_again(settings_of(upgraded(stored.config)), stored, folder, encoder, trust)
    if key := changed_input(record, fingerprints(stored.config)):
        warnings.warn(
            f"What {key} holds has changed since {folder.path} was trained. "
            "The scores are valid only if the change is to the test examples alone.",
            stacklevel=2,
        )
    return results
