"""Measure the figures that the manual quotes. `scripts/measure NAME --help` lists a measurement's options."""

import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from measurements.options import Measurement, Options
from tailmargin.exceptions import InputError
from tailmargin.terminal import fail

NAMES = {
    "speed": "time and peak memory, against peers; use an otherwise idle machine",
    "gpu": "encoding and training on a GPU, against plain PyTorch",
    "peers": "TailMarginClassifier against what people use today",
    "predictions": "predicted errors against measured ones",
    "theory": "both theories of the mixture, and their tuning, against simulations",
    "forecasts": "forecasts and plans against really adding the examples",
    "columns": "texts beside other columns against each alone",
    "curves": "predicted training curves against measured ones",
    "new-data": "priors, sets of classes, novelty, checks of batches, and the cost of keeping no examples",
    "requirements": "bounds on an error, and costs, against calibration splits and tuned thresholds",
    "pool": "suggested labels, learning from unlabelled rows, and class names as examples",
}

# What `add_argument` takes for each field of `Options`.
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "only": {"nargs": "+", "metavar": "PART", "help": "the parts to run"},
    "data": {"nargs": "+", "metavar": "SET", "help": "the data; choose designs and constants on development alone"},
    "folder": {"type": Path, "help": "the data folder that docs/comparison.md describes"},
    "seeds": {"nargs": "+", "type": int, "metavar": "SEED", "help": "the draws"},
    "out": {"type": Path, "help": "where results are kept, until the code or the data changes"},
    "jobs": {"type": int, "help": "fits at once, or -1 for one on each core"},
    "conditions": {"nargs": "+", "metavar": "CONDITION", "help": "the flaws of the training data"},
    "methods": {"nargs": "+", "metavar": "METHOD", "help": "measure only these, and print no report"},
    "losses": {"nargs": "+", "metavar": "LOSS", "help": "the losses, in place of each part's own"},
    "models": {"nargs": "+", "metavar": "MODEL", "help": "the models that descend on the mixtures"},
    "epochs": {"type": int, "help": "the epochs of each run"},
    "embeddings": {"type": Path, "help": "an .npz of CIFAR-10 features, in place of its pixels"},
    "slow": {"metavar": "KERNELS", "help": "which kernels get the slow peers, which take minutes each"},
    "backends": {"nargs": "+", "metavar": "BACKEND", "help": "the solvers of CVXPY"},
    "timeout": {"type": float, "help": "seconds for one peer on one kernel"},
}


def parse(arguments: list[str]) -> tuple[Measurement, Options]:
    """Return the measurement that the first argument names, and its options."""
    parser = ArgumentParser(
        prog="scripts/measure",
        usage="%(prog)s NAME [options]",
        description=__doc__,
        epilog="measurements:\n" + "\n".join(f"  {name:13}{purpose}" for name, purpose in NAMES.items()),
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("name", choices=NAMES, metavar="NAME", help="the measurement")
    name = parser.parse_args(arguments[:1]).name

    # Only this one is imported, so that no other's libraries weigh on its time and memory.
    measurement: Measurement = import_module(f"measurements.{name.replace('-', '_')}").MEASUREMENT
    defaults = replace(measurement.defaults, out=measurement.defaults.out / name)
    read = [*measurement.choices, *measurement.reads]
    for option in read:
        _add_option(parser, option, measurement, defaults)

    parsed, unread = parser.parse_known_args(arguments)
    if unread:
        flags = ", ".join(f"--{option}" for option in read)
        raise InputError(f"{name} does not read {unread[0]}. Its options are {flags}.")
    values: dict[str, Any] = {option: _frozen(getattr(parsed, option)) for option in read}
    return measurement, replace(defaults, **values)


def _add_option(parser: ArgumentParser, option: str, measurement: Measurement, defaults: Options) -> None:
    default = getattr(defaults, option)
    choices = measurement.choices.get(option)
    action = parser.add_argument(f"--{option}", default=default, choices=choices, **_ARGUMENTS[option])
    if choices:
        action.help = f"{action.help}. Choices: %(choices)s"
    if default:
        shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
        action.help = f"{action.help} (default: {shown})"


def _frozen(value: object) -> object:
    return tuple(value) if isinstance(value, list) else value


def main(arguments: list[str]) -> None:
    try:
        measurement, options = parse(arguments)
        measurement.run(options)
    except InputError as error:
        fail(error)


if __name__ == "__main__":
    main(sys.argv[1:])
