"""Run a LightningModule on one process or several, and leave no distributed state behind."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from tailmargin.encoders.devices import torch_threads
from tailmargin.encoders.precision import without_tf32
from tailmargin.encoders.seeds import seeded
from tailmargin.exceptions import InputError
from tailmargin.option import build_target
from tailmargin.process import Terminated, environment
from tailmargin.runs.folder import CHECKPOINT
from tailmargin.terminal import working
from tailmargin.training.callbacks import ForwardingLogger, Progress
from tailmargin.training.checkpoints import CheckpointFiles, LastCheckpoint, take_weights_back
from tailmargin.training.distributed.cluster import cluster_and_rank, local_rank
from tailmargin.training.distributed.ranks import connected, report_failure
from tailmargin.training.settings import Job
from tailmargin.training.signals import SaveOnSignal


class _StartedRanks(DDPStrategy):
    """DDP between ranks that are already running. Lightning would start its own, which a notebook forbids."""

    def _configure_launcher(self) -> None:
        """Do nothing."""


@contextmanager
def fitted(
    module: pl.LightningModule,
    arguments: dict[str, Any],
    job: Job,
    callbacks: list[pl.Callback],
    datamodule: pl.LightningDataModule | None = None,
) -> Iterator[pl.Trainer]:
    """Train with Lightning's `arguments`, and keep the ranks connected until the block ends."""
    cluster, rank = cluster_and_rank()
    if cluster == "local" and arguments["num_nodes"] != 1:
        raise InputError("trainer.num_nodes above 1 needs a cluster. Use launcher=slurm launcher.nodes=N.")
    tasks = int(os.environ["SLURM_STEP_NUM_TASKS"]) if cluster == "slurm" else None
    if tasks not in (None, _devices_per_node(arguments) * arguments["num_nodes"]):
        raise InputError(
            f"Slurm started {tasks} tasks, and a job needs one for each device. "
            "Set trainer.devices to --ntasks-per-node, and trainer.num_nodes to --nodes."
        )
    if rank == 0 and job.resume is not None and job.resume.parent.samefile(job.folder):
        take_weights_back(job.resume)
    local_ranks = _devices_per_node(arguments) if cluster == "local" and rank == 0 else 1
    threads = max(1, torch.get_num_threads() // local_ranks)
    with connected(job.folder, local_ranks, threads, job.worker), torch_threads(threads), without_tf32():
        try:
            with seeded(job.seed, _own_device(arguments)), _true_cuda_check(arguments):
                trainer = _fit(module, datamodule, arguments, job, callbacks)
            module.to(trainer.strategy.root_device)
            yield trainer
        except BaseException as error:
            report_failure(job.folder, error)  # before the teardown, which can hang under NCCL
            raise
        finally:
            if torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()


def _devices_per_node(arguments: Mapping[str, Any]) -> int:
    devices = arguments["devices"]
    return len(devices) if isinstance(devices, list) else devices


def _own_device(arguments: Mapping[str, Any]) -> torch.device:
    devices = arguments["devices"]
    if arguments["accelerator"] == "cuda":
        return torch.device("cuda", devices[local_rank() % len(devices)])
    return torch.device(arguments["accelerator"])


def _true_cuda_check(arguments: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Return a context in which a GPU that cannot start is not available, unless the run is on one.

    Importing Lightning makes torch only count the cards. Lightning then starts them, even for a run on the CPU.
    """
    return nullcontext() if arguments["accelerator"] == "cuda" else environment(PYTORCH_NVML_BASED_CUDA_CHECK="0")


def _fit(
    module: pl.LightningModule,
    datamodule: pl.LightningDataModule | None,
    arguments: dict[str, Any],
    job: Job,
    callbacks: list[pl.Callback],
) -> pl.Trainer:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), working("Training") as show:
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*(LeafSpec|in eval mode).*")
        trainer = _trainer(module, arguments, job, [*callbacks, Progress(show)])
        try:
            trainer.fit(module, datamodule=datamodule, ckpt_path=job.resume)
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
    defaults = {"enable_progress_bar": False, "enable_model_summary": False, "default_root_dir": job.folder}
    arguments = {**defaults, **arguments, "strategy": strategy_for(arguments)}
    callbacks += [_own_callback(name, node) for name, node in arguments.pop("callbacks", {}).items() if node]
    checkpoint = LastCheckpoint(job.folder / CHECKPOINT) if arguments.get("enable_checkpointing", True) else None
    failing = LambdaCallback(on_exception=lambda trainer, module, error: report_failure(job.folder, error))
    callbacks += [SaveOnSignal(checkpoint), failing]
    if checkpoint is not None:
        callbacks.append(checkpoint)
    # submitit requeues pre-empted jobs, so Lightning must not.
    environments: dict[str, Callable[[], Any]] = {
        "local": LightningEnvironment,
        "slurm": lambda: SLURMEnvironment(auto_requeue=False),
        "torchrun": TorchElasticEnvironment,
    }
    try:
        cluster = environments[cluster_and_rank()[0]]()
        cluster.validate_settings(_devices_per_node(arguments), arguments["num_nodes"])
        return pl.Trainer(
            **arguments,
            callbacks=callbacks,
            logger=ForwardingLogger(job.log, lambda: module.global_step),
            plugins=[CheckpointFiles(), cluster],
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
        )
    except (MisconfigurationException, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"The trainer settings are not valid: {error}") from None


def strategy_for(arguments: Mapping[str, Any]) -> DDPStrategy | str:
    name = arguments.get("strategy", "auto")
    if name == "auto" and _devices_per_node(arguments) * arguments["num_nodes"] == 1:
        return name
    has_nccl = arguments["accelerator"] == "cuda" and torch.distributed.is_nccl_available()  # Windows has none
    return _StartedRanks(
        process_group_backend="nccl" if has_nccl else "gloo",
        find_unused_parameters=name == "ddp_find_unused_parameters_true",
    )


def _own_callback(name: str, node: Mapping[str, Any]) -> pl.Callback:
    key = f"trainer.callbacks.{name}"
    callback = build_target(key, node)
    if not isinstance(callback, pl.Callback):
        raise InputError(f"{key}._target_ must build a pytorch_lightning.Callback, not {type(callback).__name__}.")
    return callback
