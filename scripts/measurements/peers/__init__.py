"""TailMarginClassifier against what people use today."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from measurements.options import STORE_OPTIONS, Measurement, Options
from measurements.peers.fits import OURS, Fit
from measurements.peers.methods import EMBEDDING_PEERS, FEW_CLASS_PEERS, TABLE_PEERS
from measurements.peers.report import report
from measurements.problems.catalogue import SETS, SETS_AND_GROUPS
from measurements.problems.draws import CONDITIONS, pool_of, prepared_sets
from measurements.store import results_of
from tailmargin.exceptions import InputError

_METHODS = sorted({*OURS, *EMBEDDING_PEERS, *FEW_CLASS_PEERS, *TABLE_PEERS, "plain_boosting", "cleanlab"})
_FEW_CLASSES = 10


def _methods(name: str, shape: str, condition: str, folder: Path) -> Sequence[str]:
    """Return the methods to measure on one kind of problem."""
    if shape == "table":
        boosted = ("offset_boosting", "plain_boosting", "offset_plain_boosting")
        return (*TABLE_PEERS, *boosted, "default") if condition == "clean" else ()
    if condition == "clean":
        sizes = SETS[name].shapes[shape]
        has_few_classes = not isinstance(sizes, float) and len(sizes) <= _FEW_CLASSES
        return (*EMBEDDING_PEERS, *(FEW_CLASS_PEERS if has_few_classes else ()), "fixed_ma", "default")
    if condition == "copies":
        return () if pool_of(name, folder).near_copies is None else ("default",)
    return ("cleanlab", "audit") if condition == "wrong8" else ("probe", "default")


def _fits(options: Options) -> Iterator[Fit]:
    for name in prepared_sets(options.data, options.folder):
        for shape in SETS[name].shapes:
            for condition in options.conditions:
                methods = _methods(name, shape, condition, options.folder)
                wanted = [method for method in methods if method in (options.methods or methods)]
                yield from (Fit(name, shape, condition, seed, method) for seed in options.seeds for method in wanted)


def _run(options: Options) -> None:
    fits = list(_fits(options))
    if not fits:
        raise InputError("None of these methods and conditions applies to this data. Leave one of the options out.")
    records = results_of(fits, options)
    if not options.methods:
        report(records)


MEASUREMENT = Measurement(
    _run,
    STORE_OPTIONS,
    {"data": SETS_AND_GROUPS, "conditions": CONDITIONS, "methods": _METHODS},
    Options(conditions=CONDITIONS),
)
