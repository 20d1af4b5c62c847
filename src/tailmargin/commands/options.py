"""The options that several commands share, as the settings that the library takes."""

from argparse import Namespace
from dataclasses import replace

from tailmargin.auto.options import EncoderChoice, FitOptions
from tailmargin.checks import whole
from tailmargin.examples.origin import FileChoices
from tailmargin.exceptions import InputError
from tailmargin.margin.rank import checked_rank
from tailmargin.spelling import FLAGS
from tailmargin.tables.dialect import Dialect, checked_separator
from tailmargin.tables.encoded_columns import EncodedColumns
from tailmargin.tables.kinds import checked_kinds
from tailmargin.tables.labels import MINUS_ONE
from tailmargin.tables.roles import Roles

_SCALES: dict[str, bool | str] = {"auto": "auto", "always": True, "never": False}


def fit_options(options: Namespace) -> FitOptions:
    size = None if options.size is None else whole("--size", options.size)
    return FitOptions(
        kernel=options.kernel,
        objective=options.objective,
        scale=_SCALES[options.scale],
        rank=checked_rank("--rank", options.rank),
        encoder=EncoderChoice(options.encoder, "--encoder", size),
    )


def _given_kinds(options: Namespace) -> dict[str, str]:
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
        separator=None if options.separator is None else checked_separator("--separator", options.separator),
        decimal=options.decimal,
        sheet=options.sheet,
        dates=options.dates,
        prose=prose,
        trained=trained or FileChoices(),
        spelling=FLAGS,
    )


def training_dialect(options: Namespace) -> Dialect:
    return replace(dialect_of(options, prose=bool(options.text)), kinds=_given_kinds(options))


def roles_of(options: Namespace) -> Roles:
    encoded = EncodedColumns.asked(options.text, options.image, options.with_columns, FLAGS)
    return Roles(options.label or "", options.ignore, encoded, options.group, MINUS_ONE in options.drop_label)
