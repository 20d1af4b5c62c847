"""The options that several commands share, as the settings that the library takes."""

from argparse import Namespace

from tailmargin.auto.encoding import EncoderChoice
from tailmargin.auto.options import FitOptions
from tailmargin.checks import whole
from tailmargin.data.dialect import Dialect, FileChoices
from tailmargin.data.kinds import checked_kinds
from tailmargin.exceptions import InputError
from tailmargin.margin.rank import checked_rank
from tailmargin.spelling import FLAGS

_SCALES: dict[str, bool | str] = {"auto": "auto", "always": True, "never": False}


def fit_options(options: Namespace) -> FitOptions:
    return FitOptions(
        kernel=options.kernel,
        objective=options.objective,
        scale=_SCALES[options.scale],
        rank=checked_rank("--rank", options.rank),
    )


def encoder_choice(options: Namespace) -> EncoderChoice:
    return EncoderChoice(options.encoder, "--encoder", None if options.size is None else whole("--size", options.size))


def given_kinds(options: Namespace) -> dict[str, str]:
    """Return the kinds that `--kind` gives, by the columns' names."""
    kinds = {}
    for item in options.kind:
        column, _, kind = item.rpartition("=")
        if not column:
            raise InputError(f"--kind takes COLUMN=KIND, such as zip=category; got {item!r}.")
        kinds[column] = kind.strip().casefold()
    return checked_kinds("--kind", kinds)


def dialect_of(options: Namespace, prose: bool, trained: FileChoices | None = None) -> Dialect:
    """Return how to read a table, which holds texts if `prose`. `trained` are a model's stored choices."""
    return Dialect(
        encoding=options.encoding,
        decimal=options.decimal,
        sheet=options.sheet,
        dates=options.dates,
        prose=prose,
        trained=trained or FileChoices(),
        spelling=FLAGS,
    )
