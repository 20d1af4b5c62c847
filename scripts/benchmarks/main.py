"""Time the solver and the theory against their peers, in one run. Use an otherwise idle machine."""

import argparse
import importlib
import sys
from pathlib import Path
from types import ModuleType

import encoding
import model
import pool
import scale
import solvers
import tuned_fit

from tailmargin.exceptions import InputError

SECTIONS = (
    "peers",
    "sweeps",
    "large",
    "simulation",
    "prediction",
    "tuned",
    "busy",
    "rows",
    "commands",
    "classes",
    "forms",
    "encoding",
    "precision",
    "curve",
    "pool",
    "epoch",
)
_ON_REQUEST = ("standard",)  # it takes over an hour


def _with_torch(module: str) -> ModuleType:
    """Import a section that brings torch. At the top of this file, it would count in every process's peak memory."""
    return importlib.import_module(module)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=(*SECTIONS, *_ON_REQUEST), default=SECTIONS)
    parser.add_argument("--embeddings", type=Path, help="an .npz of CIFAR-10 features, in place of its pixels")
    parser.add_argument("--sets", type=Path, default=Path(), help="the data folder of scripts/compare")
    parser.add_argument(
        "--slow",
        choices=("none", "headline", "all"),
        default="headline",
        help="which kernels get the slow peers, which take minutes each (default: two)",
    )
    parser.add_argument("--backends", nargs="+", choices=list(solvers.CVXPY_OPTIONS), default=["CLARABEL", "SCS"])
    parser.add_argument("--timeout", type=float, default=600, help="seconds for one peer on one kernel")
    options = parser.parse_args()
    problems = solvers.kernels(options.embeddings) if {"peers", "sweeps"} & set(options.only) else {}
    sections = {
        "peers": lambda: solvers.against_peers(problems, options.slow, options.backends, options.timeout),
        "sweeps": lambda: solvers.sweeps(problems),
        "large": solvers.large,
        "simulation": model.simulation,
        "prediction": model.prediction,
        "tuned": lambda: tuned_fit.against_logistic_regression(options.sets),
        "busy": lambda: tuned_fit.on_a_busy_machine(options.sets),
        "rows": scale.rows,
        "commands": scale.commands,
        "classes": scale.classes,
        "encoding": encoding.against_the_bare_model,
        "precision": lambda: _with_torch("half_precision").against_single_precision(options.sets),
        "curve": lambda: _with_torch("curve_cost").against_no_curve(options.sets),
        "pool": pool.against_a_default_fit,
        "epoch": lambda: _with_torch("from_scratch").epoch(),
        "standard": lambda: _with_torch("from_scratch").accuracy(),
        "forms": lambda: scale.forms(options.sets),
    }
    for name in options.only:
        sections[name]()
        print(flush=True)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
