"""How and where to train. Lightning is imported only once training starts."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tailmargin.checks import choice, whole
from tailmargin.encoders.devices import find_devices
from tailmargin.exceptions import InputError
from tailmargin.training.ranks import cluster_and_rank

_RESERVED = ("logger", "callbacks", "plugins", "use_distributed_sampler", "num_sanity_val_steps")
_VALIDATION = ("check_val_every_n_epoch", "val_check_interval", "limit_val_batches")


@dataclass(frozen=True)
class Job:
    """Where a run keeps its files, which checkpoint it continues from, and where its metrics go.

    `worker` is the command that runs one more rank of it.
    """

    folder: Path
    resume: Path | None = None
    log: Callable[[dict[str, float], int], None] = lambda metrics, step: None
    worker: Sequence[str] = ()


@dataclass(frozen=True)
class CurveOptions:
    """What a run does with its training curve.

    Attributes
    ----------
    flat_lines : metrics that are the same at every step.
    predict : whether to predict the errors at each logged step.
    class_means : whether that prediction is from the paper's model even on real data.
    keep_by : the metric whose best prediction chooses the step to keep. None keeps the last.
    """

    flat_lines: dict[str, float]
    predict: bool
    class_means: bool
    keep_by: str | None


@dataclass(frozen=True)
class TrainerSettings:
    """`given` are the arguments of Lightning's Trainer that were set."""

    given: Mapping[str, Any] = field(default_factory=dict)

    def devices(self) -> list[str]:
        """Return where this process encodes. A rank of a distributed job has one device, and a lone process all."""
        names = find_devices(self.given.get("accelerator", "auto"), self.given.get("devices", 1))
        if cluster_and_rank() == ("local", 0):
            return names
        return [names[int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0))) % len(names)]]

    @property
    def sets_validation(self) -> bool:
        """Whether the user said when to validate."""
        return any(name in self.given for name in _VALIDATION)

    def for_network(self, epochs: int) -> dict[str, Any]:
        """Return Lightning's arguments for fine-tuning, which lasts `epochs` unless the user said otherwise."""
        arguments = self._checked(epochs)
        return {"gradient_clip_val": 1.0, "check_val_every_n_epoch": max(1, arguments["max_epochs"] // 10), **arguments}

    def for_descent(self) -> dict[str, Any]:
        """Return Lightning's arguments for full-batch descent on a linear or RBF model."""
        import torch

        arguments = self._checked(100)
        if arguments.get("gradient_clip_val") or str(arguments.pop("precision", 32)).split("-")[0] not in ("32", "64"):
            raise InputError(
                "The linear and rbf backbones descend in double precision with no clipping. "
                "Leave out trainer.precision and trainer.gradient_clip_val."
            )
        asked = arguments["accelerator"]
        finds_apple_gpu = not torch.cuda.is_available() and torch.backends.mps.is_available()
        if asked == "mps" or (asked == "gpu" and finds_apple_gpu):
            warnings.warn("Apple's GPUs have no double precision, so the descent runs on the CPU.", stacklevel=1)
            arguments["accelerator"] = "cpu"
        elif asked == "auto" and not torch.cuda.is_available():
            arguments["accelerator"] = "cpu"
        return arguments

    def _checked(self, epochs: int) -> dict[str, Any]:
        import torch
        from pytorch_lightning import Trainer

        for name in self.given:
            if name in _RESERVED or name not in inspect.signature(Trainer).parameters:
                reason = "is set by tailmargin" if name in _RESERVED else "is not an argument of Lightning's Trainer"
                raise InputError(f"trainer.{name} {reason}. Check the spelling, or leave it out.")
        arguments = {"accelerator": "auto", "devices": 1, "num_nodes": 1, "max_epochs": epochs, **self.given}
        arguments["max_epochs"] = whole("trainer.max_epochs", arguments["max_epochs"], 0)
        if arguments["devices"] in ("auto", -1):
            arguments["devices"] = max(1, torch.cuda.device_count() if arguments["accelerator"] != "cpu" else 1)
        strategies = ("auto", "ddp", "ddp_find_unused_parameters_true")
        choice("trainer.strategy", arguments.get("strategy", "auto"), strategies)
        return arguments
