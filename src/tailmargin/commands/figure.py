"""`tailmargin figure`."""

import io
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

from tailmargin.checks import choice, whole
from tailmargin.exceptions import InputError
from tailmargin.experiment.shared import Shared
from tailmargin.figures import boundaries, histograms, kernels, regimes, simulated, trained
from tailmargin.figures.grid import Request
from tailmargin.launch.config import compose_with_hydra, folder_name, key_of, plain
from tailmargin.launch.job import Launch, run_job
from tailmargin.launch.settings import settings_of
from tailmargin.launch.unread import unknown_keys
from tailmargin.output import Output
from tailmargin.runs.config import Config, is_on_mixture
from tailmargin.runs.results import Results
from tailmargin.terminal import print_table, say

SIMULATED = (
    simulated.dimension,
    simulated.strength,
    simulated.instances,
    simulated.tuning,
    simulated.per_class,
    simulated.imbalance,
    simulated.rho,
    histograms.histograms,
    boundaries.boundaries,
)
_TRAINED = (trained.descent, trained.curves, kernels.kernels, kernels.kernel_sweeps, trained.finetune)
FIGURES = {draw.__name__: draw for draw in (*SIMULATED, regimes.regimes, regimes.best_gamma, *_TRAINED)}
# The config groups that each figure takes overrides for.
_GROUPS = {
    "descent": ("solver", "trainer"),
    "curves": ("solver", "trainer"),
    "kernels": ("encoder", "dataset"),
    "kernel_sweeps": ("encoder", "dataset"),
    "finetune": ("backbone", "dataset", "trainer", "logger"),
}


def _config(overrides: list[str]) -> Config:
    composed = compose_with_hydra(overrides)
    if unknown := unknown_keys(composed):
        raise InputError(min(unknown.values()))
    return plain(composed)


def _run(out: Path, shared: Shared, figure: str, overrides: list[str]) -> Results:
    """Run a job for `figure`, and return its results.

    It runs as a job of a sweep, so that drawing a figure again continues where it stopped.
    """
    overrides = ["logger=csv", *overrides]
    folder = (out / "runs" / figure / folder_name(overrides)).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    config = _config(overrides)
    if is_on_mixture(config):  # These figures show where the paper's theory holds.
        config["theory"] = "paper"
    with redirect_stdout(io.StringIO()):
        return run_job(config, folder, overrides, Launch(figure, shared))


def _overrides_for(figure: str, overrides: list[str]) -> list[str]:
    """Return those of `overrides` that are in a config group that `figure` takes."""
    groups = _GROUPS.get(figure, ())
    return [item for item in overrides if key_of(item).split(".")[0] in groups]


def main(options: Namespace) -> None:
    """Draw the figures that `options.name` asks for, or list them. If one of several fails, the rest are drawn."""
    choice("NAME", options.name, [*FIGURES, "all", "simulated", "list"])
    if options.name == "list":
        print_table(["name", "in the paper"], [[name, draw.__doc__] for name, draw in FIGURES.items()], left=(0, 1))
        return
    if options.name == "all":
        names = list(FIGURES)
    elif options.name == "simulated":
        names = [draw.__name__ for draw in SIMULATED]
    else:
        names = [options.name]
    taken = {name: _overrides_for(name, options.overrides) for name in names}
    unused = [item for item in options.overrides if not any(item in items for items in taken.values())]
    if unused:
        accepted = "; ".join(f"{name} takes {', '.join(groups)}" for name, groups in _GROUPS.items())
        raise InputError(f"{unused[0]} does not apply to the figure {options.name}. {accepted}.")
    request = Request(
        out=options.out,
        output=Output("figure", options.force),
        settings=lambda overrides: settings_of(_config(overrides)),
        run=partial(_run, options.out, Shared()),
        seeds=None if options.seeds is None else whole("--seeds", options.seeds),
        gammas=options.gammas,
        subsets=options.subsets,
    )
    failed = []
    for name in names:
        try:
            FIGURES[name](replace(request, overrides=taken[name]))
        except InputError as error:
            if len(names) == 1:
                raise
            say(f"Error in {name}: {error}")
            failed.append(name)
    if failed:
        raise InputError(
            f"Could not draw {', '.join(failed)}, for the reasons above. The other figures are in {options.out}."
        )
