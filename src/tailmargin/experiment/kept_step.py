"""One training of a network under Lightning, which leaves it at the step that is kept."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from tailmargin.checks import Array
from tailmargin.errors import Errors
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.runs.results import SolverReport
from tailmargin.terminal import say, working
from tailmargin.training.callbacks import Throughput
from tailmargin.training.curve import TheoryCallback
from tailmargin.training.datamodule import DataModule
from tailmargin.training.module import NetworkModule
from tailmargin.training.settings import Job
from tailmargin.training.trainer import fitted


@dataclass(frozen=True, eq=False)
class KeptStep:
    """The features (N, width) and (n, width) of both splits at the step that was kept, and any `estimate` for it."""

    train_features: Array
    test_features: Array
    estimate: Errors | None
    report: SolverReport


def train_to_kept_step(
    module: NetworkModule,
    datamodule: DataModule,
    train: Examples,
    curve: TheoryCallback,
    estimate_now: Callable[[], Errors] | None,
    arguments: dict[str, Any],
    job: Job,
) -> KeptStep:
    """Train the `module` with Lightning's `arguments`, and record its `curve`, whose last point is the last step.

    `train` has all the training examples, with any that were spared. `estimate_now` gives the errors to expect of the
    network as it is when called.
    """
    start = time.perf_counter()
    throughput = Throughput()
    callbacks = [throughput, curve]
    with _advice_on_memory(), fitted(module, arguments, job, callbacks, datamodule) as trainer, working("Scoring"):
        module.network.restore_single_precision()
        test_features = module.test_features()
        if not curve.has_recorded(trainer.global_step):
            curve.record(trainer, module.observe(test_features))
        if curve.best is not None:
            module.network.load_state_dict(curve.best["state"], strict=False)
            test_features = module.test_features()
        train_features = module.features(train)
        estimate = None if estimate_now is None else estimate_now()
    report = SolverReport(seconds=time.perf_counter() - start, steps=trainer.global_step, precision=trainer.precision)
    report.update(curve.kept())
    if trainer.is_global_zero and (rate := throughput.examples_a_second()) is not None:
        report["examples_a_second"] = rate
        say(f"Trained on {rate:,.0f} {getattr(train.inputs, 'noun', 'examples')} a second, {module.how()}.")
    return KeptStep(train_features, test_features, estimate, report)


@contextmanager
def _advice_on_memory() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise InputError(
            "The GPU ran out of memory. Lower backbone.batch_size and raise trainer.accumulate_grad_batches to match, "
            "or set a smaller backbone.size."
        ) from None
