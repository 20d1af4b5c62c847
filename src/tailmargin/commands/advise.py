"""`tailmargin advise`: on one's own data, or on the paper's model."""

from argparse import Namespace
from importlib import import_module

from tailmargin.exceptions import InputError

_OF_DATA = ("label", "budget", "ignore", "plot", "group", "text", "encoder", "size")


def main(options: Namespace) -> None:
    on_table = options.source is not None
    if options.target is not None and not 1e-5 <= options.target < 1:
        raise InputError(f"--target must be an error rate from 1e-5 up to 1, such as 0.1; got {options.target:g}.")
    if not on_table and not (options.counts and options.signals):
        raise InputError(
            "Give a TABLE with --label, a folder of images, or the paper's model with --counts and --signals."
        )
    for name in ("counts", "signals", "dim", "rho") if on_table else _OF_DATA:
        if getattr(options, name) not in (None, []):
            raise InputError(f"--{name} {'does not apply to' if on_table else 'needs'} a TABLE. Leave it out.")
    if not on_table and options.objective == "minimax":  # on the paper's model the two are one
        options.objective = "worst_class_error"
    import_module(f"tailmargin.commands.advise_{'table' if on_table else 'mixture'}").main(options)
