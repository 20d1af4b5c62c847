"""Time and peak memory, against peers. Nothing is kept, since only timings of the same run can be compared."""

from collections.abc import Callable

from measurements.options import Measurement, Options
from measurements.speed import encoding, pool, reading, scale, serving, solvers, theory, tuned_fit

# These parts import torch. At the top of this file, it would count in every process's peak memory.


def _precision(options: Options) -> None:
    from measurements.speed import half_precision

    half_precision.against_single_precision(options.folder)


def _curve(options: Options) -> None:
    from measurements.speed import curve_cost

    curve_cost.against_no_curve(options.folder)


def _feeding(_: Options) -> None:
    from measurements.speed import feeding

    feeding.against_pillow()


def _epoch(_: Options) -> None:
    from measurements.speed import from_scratch

    from_scratch.epoch()


def _standard(_: Options) -> None:
    from measurements.speed import from_scratch

    from_scratch.accuracy()


PARTS: dict[str, Callable[[Options], None]] = {
    "peers": lambda options: solvers.against_peers(options.embeddings, options.slow, options.backends, options.timeout),
    "sweeps": lambda options: solvers.sweeps(options.embeddings),
    "large": lambda _: solvers.large(),
    "simulation": lambda _: theory.simulation(),
    "prediction": lambda _: theory.prediction(),
    "tuned": lambda options: tuned_fit.against_logistic_regression(options.folder),
    "busy": lambda options: tuned_fit.on_a_busy_machine(options.folder),
    "serving": lambda _: serving.against_loading(),
    "rows": lambda _: scale.rows(),
    "commands": lambda _: scale.commands(),
    "reading": lambda _: reading.against_a_tenth(),
    "classes": lambda _: scale.classes(),
    "forms": lambda options: scale.forms(options.folder),
    "encoding": lambda _: encoding.against_the_bare_model(),
    "precision": _precision,
    "curve": _curve,
    "pool": lambda _: pool.against_a_default_fit(),
    "feeding": _feeding,
    "epoch": _epoch,
    "standard": _standard,
}
_ON_REQUEST = ("standard",)  # it takes over an hour


def _run(options: Options) -> None:
    for part in options.only:
        PARTS[part](options)
        print(flush=True)


MEASUREMENT = Measurement(
    _run,
    ("folder", "embeddings", "timeout"),
    {"only": PARTS, "slow": ("none", "headline", "all"), "backends": solvers.CVXPY_OPTIONS},
    Options(only=tuple(part for part in PARTS if part not in _ON_REQUEST)),
)
