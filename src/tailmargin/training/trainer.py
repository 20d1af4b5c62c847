"""Run a LightningModule on one process or several, and leave no distributed state behind."""

import inspect
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from tailmargin.exceptions import InputError
from tailmargin.terminal import working
from tailmargin.training.callbacks import CheckpointFiles, ForwardingLogger, LastCheckpoint, Progress, TheoryCallback

_RESERVED = ("logger", "callbacks", "plugins", "use_distributed_sampler", "num_sanity_val_steps")


@dataclass(frozen=True)
class Harness:
    """`arguments` are Lightning's own. `cluster` says who started the other ranks: local, slurm or torchrun."""

    arguments: dict[str, Any]
    cluster: str
    checkpoint: Path
    resume: Path | None
    theory: dict[str, float]
    log: Callable[[dict[str, float], int], None]


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if name in _RESERVED or name not in inspect.signature(pl.Trainer).parameters:
            reason = "is set by tailmargin" if name in _RESERVED else "is not an argument of Lightning's Trainer"
            raise InputError(f"trainer.{name} {reason}. Check the spelling, or leave it out.")


@contextmanager
def fitted(module: pl.LightningModule, harness: Harness) -> Iterator[pl.Trainer]:
    """Train, and keep the ranks connected until the block ends."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(), working("Training") as show:
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", message=".*(LeafSpec|in eval mode).*")
            trainer = _trainer(module, harness, show)
            try:
                trainer.fit(module, ckpt_path=harness.resume)
            except (MisconfigurationException, ValueError) as error:
                # Lightning checks some settings only once it has seen the module and its data.
                if isinstance(error, MisconfigurationException) or any(
                    f"`{name}`" in str(error) for name in harness.arguments
                ):
                    raise InputError(f"The trainer settings are not valid: {error}") from None
                raise
        module.to(trainer.strategy.root_device)
        yield trainer
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


def _trainer(module: pl.LightningModule, harness: Harness, show: Callable[[str], None]) -> pl.Trainer:
    arguments = {"enable_progress_bar": False, "enable_model_summary": False, **harness.arguments}
    callbacks: list[pl.Callback] = [TheoryCallback(harness.theory), Progress(show)]
    if arguments.get("enable_checkpointing", True):
        callbacks.append(LastCheckpoint(harness.checkpoint))
    # submitit requeues pre-empted jobs, so Lightning must not.
    environments: dict[str, Callable[[], Any]] = {
        "local": LightningEnvironment,
        "slurm": lambda: SLURMEnvironment(auto_requeue=False),
        "torchrun": TorchElasticEnvironment,
    }
    try:
        return pl.Trainer(
            **arguments,
            callbacks=callbacks,
            logger=ForwardingLogger(harness.log, lambda: module.global_step),
            plugins=[CheckpointFiles(), environments[harness.cluster]()],
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"The trainer settings are not valid: {error}") from None
