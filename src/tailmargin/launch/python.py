"""Runs from Python."""

import os
import uuid
import warnings
from pathlib import Path

from tailmargin.exceptions import InputError
from tailmargin.experiment.evaluate import score_again
from tailmargin.launch.arguments import CommandLine, import_from
from tailmargin.launch.config import LAUNCH_VARIABLE, compose_with_hydra, explained, plain
from tailmargin.launch.inputs import changed_input, fingerprints
from tailmargin.launch.job import Launch, run_job
from tailmargin.launch.settings import settings_of
from tailmargin.process import environment
from tailmargin.runs.folder import RESULTS, RunFolder
from tailmargin.runs.results import Results


def run(*overrides: str) -> Results:
    """See `tailmargin.run`."""
    if not all(isinstance(item, str) for item in overrides):
        raise InputError('Give each override as a string of its own: tm.run("dataset=digits", "loss.gamma=0.5").')
    line = CommandLine.of(list(overrides))
    if len(line.flags) > 2 * bool(line.config_dir):
        raise InputError("tm.run makes one run, and its only flag is --config-dir. To sweep, call it in a loop.")
    with environment(**{LAUNCH_VARIABLE: uuid.uuid4().hex}), explained():
        composed = compose_with_hydra(line.overrides, line.config_dir)
        folder = Path(composed.hydra.run.dir).absolute()
    if composed.launcher.name != "local":
        raise InputError(f"tm.run works in this process. For launcher={composed.launcher.name}, use train.py.")
    os.makedirs(folder, exist_ok=True)
    return run_job(plain(composed), folder, list(composed.hydra.overrides.task), Launch(config_dir=line.config_dir))


def evaluate(path: Path) -> Results:
    """The results of the run at `path`, with its saved model scored again."""
    folder = RunFolder.holding(path)
    if not (folder.path / RESULTS).exists():
        raise InputError(f"{folder.path} did not finish. Continue it with: python train.py resume={folder.path}")
    stored, record = Results.read(folder.path / RESULTS), folder.record()
    import_from(record.get("started_in"))
    results = score_again(settings_of(stored.config), stored, folder)
    if key := changed_input(record, fingerprints(stored.config)):
        warnings.warn(
            f"What {key} holds has changed since {folder.path} was trained. "
            "The scores are valid only if the change is to the test examples alone.",
            stacklevel=2,
        )
    return results
