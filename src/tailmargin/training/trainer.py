"""Run a LightningModule on one process or several, and leave no distributed state behind."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from tailmargin.checks import whole
from tailmargin.encoders.devices import torch_threads
from tailmargin.exceptions import InputError
from tailmargin.process import Terminated
from tailmargin.runs.folder import CHECKPOINT
from tailmargin.terminal import working
from tailmargin.training.callbacks import CheckpointFiles, ForwardingLogger, LastCheckpoint, Progress
from tailmargin.training.ranks import cluster_and_rank, connected, report_failure
from tailmargin.training.settings import Job
from tailmargin.training.signals import SaveOnSigterm


@contextmanager
def fitted(
    module: pl.LightningModule, arguments: dict[str, Any], job: Job, callbacks: list[pl.Callback], small: bool = False
) -> Iterator[pl.Trainer]:
    """Train with Lightning's `arguments`, and keep the ranks connected until the block ends.

    A `small` problem gets one thread: on a busy machine, more spend most of their time waiting for each other.
    """
    cluster, rank = cluster_and_rank()
    devices = arguments["devices"]
    devices = len(devices) if isinstance(devices, list) else whole("trainer.devices", devices)
    if cluster == "local" and arguments["num_nodes"] != 1:
        raise InputError("trainer.num_nodes above 1 needs a cluster. Use launcher=slurm launcher.nodes=N.")
    local_ranks = devices if cluster == "local" and rank == 0 else 1
    threads = 1 if small else max(1, torch.get_num_threads() // local_ranks)
    with connected(job.folder, local_ranks, threads, job.worker), torch_threads(threads):
        try:
            trainer = _fit(module, arguments, job, callbacks)
            module.to(trainer.strategy.root_device)
            yield trainer
        except BaseException as error:
            report_failure(job.folder, error)  # before the teardown, which can hang under NCCL
            raise
        finally:
            if torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()


def _fit(module: pl.LightningModule, arguments: dict[str, Any], job: Job, callbacks: list[pl.Callback]) -> pl.Trainer:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), working("Training") as show:
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*(LeafSpec|in eval mode).*")
        trainer = _trainer(module, arguments, job, [*callbacks, Progress(show)])
        try:
            trainer.fit(module, ckpt_path=job.resume)
        except (MisconfigurationException, ValueError) as error:
            # Lightning checks some settings only once it has seen the module and its data.
            if isinstance(error, MisconfigurationException) or any(f"`{name}`" in str(error) for name in arguments):
                raise InputError(f"The trainer settings are not valid: {error}") from None
            raise
        except SIGTERMException:
            raise Terminated from None
        except SystemExit as error:  # which is also what Lightning makes of Ctrl-C
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    return trainer


def _trainer(
    module: pl.LightningModule, arguments: dict[str, Any], job: Job, callbacks: list[pl.Callback]
) -> pl.Trainer:
    arguments = {"enable_progress_bar": False, "enable_model_summary": False, **arguments}
    checkpoint = LastCheckpoint(job.folder / CHECKPOINT)
    failing = LambdaCallback(on_exception=lambda trainer, module, error: report_failure(job.folder, error))
    callbacks += [SaveOnSigterm(checkpoint), failing]
    if arguments.get("enable_checkpointing", True):
        callbacks.append(checkpoint)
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
            logger=ForwardingLogger(job.log, lambda: module.global_step),
            plugins=[CheckpointFiles(), environments[cluster_and_rank()[0]]()],
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"The trainer settings are not valid: {error}") from None
