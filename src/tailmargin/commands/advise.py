"""`tailmargin advise`: on one's own data, or on the paper's model."""

from argparse import Namespace

from tailmargin.errors import metric_of
from tailmargin.exceptions import InputError

_OF_DATA = (
    "label",
    "budget",
    "ignore",
    "plot",
    "force",
    "keep_examples",
    "group",
    "drop_label",
    "text",
    "encoder",
    "size",
    "image",
    "kind",
    "with_columns",
)
_OF_MIXTURE = ("counts", "signals", "dim", "rho", "spectrum", "noise", "theory")


def main(options: Namespace) -> None:
    if options.target is not None and not 1e-5 <= options.target < 1:
        raise InputError(f"--target must be an error rate from 1e-5 up to 1, such as 0.1; got {options.target:g}.")
    # Each half is imported only if it runs, since that on data brings pandas and scikit-learn.
    if options.source is not None:
        _refuse(options, _OF_MIXTURE, "does not apply to a TABLE")
        from tailmargin.commands import advise_table

        advise_table.main(options)
    elif options.counts and options.signals:
        _refuse(options, _OF_DATA, "needs a TABLE")
        from tailmargin.commands import advise_mixture

        options.objective = metric_of(options.objective)  # on a known model, no gain is doubtful
        advise_mixture.main(options)
    else:
        raise InputError(
            "Give a TABLE with --label, a folder of images, or the paper's model with --counts and --signals."
        )


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    """Raise if any of these options was given."""
    for name in names:
        value = getattr(options, name)
        if value not in (None, []) and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")
