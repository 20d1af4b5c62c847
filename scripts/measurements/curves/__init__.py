"""Predicted training curves against measured ones."""

from measurements.curves import embeddings, mixtures
from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.problems.catalogue import REPORTING, SETS

_PARTS = {"mixtures": mixtures.print_misses, "embeddings": embeddings.print_misses}
_EMBEDDED = [name for name, entry in SETS.items() if not entry.is_table]


def _run(options: Options) -> None:
    for part in options.only:
        _PARTS[part](options)


MEASUREMENT = Measurement(
    _run,
    (*STORE_OPTIONS, "epochs"),
    {"only": _PARTS, "data": _EMBEDDED, "losses": mixtures.LOSSES, "models": mixtures.MODELS},
    Options(
        only=tuple(_PARTS),
        data=tuple(name for name in _EMBEDDED if name in REPORTING),
        models=tuple(mixtures.MODELS),
    ),
)
