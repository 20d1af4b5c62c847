"""How and where to train. Lightning is imported only once training starts."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tailmargin.checks import choice, whole
from tailmargin.encoders.devices import find_devices
from tailmargin.encoders.precision import AUTO, training_precision
from tailmargin.exceptions import InputError
from tailmargin.training.distributed.cluster import cluster_and_rank, local_rank

_RESERVED = ("logger", "plugins", "use_distributed_sampler", "num_sanity_val_steps")
_VALIDATION = ("check_val_every_n_epoch", "val_check_interval", "limit_val_batches")
# The features' entries from which descent takes a GPU. A step then reads 80 MB several times, which takes a CPU far
# longer than the few milliseconds in which a GPU is sent its kernels and waited for.
_GPU_DESCENT = 10**7


@dataclass(frozen=True)
class Job:
    """Where a run keeps its files, which checkpoint it continues from, and where its metrics go.

    `worker` is the command that runs one more rank of it. `seed` is for whatever users' parts draw.
    """

    folder: Path
    resume: Path | None = None
    log: Callable[[dict[str, float], int], None] = lambda metrics, step: None
    worker: Sequence[str] = ()
    seed: int = 0


@dataclass(frozen=True)
class CurveOptions:
    """What a run does with its training curve.

    Attributes
    ----------
    flat_lines : metrics that are the same at every step.
    predict : whether to predict the errors at each logged step.
    theory : the config's key, which says how.
    keep_by : the metric whose best prediction chooses the step to keep. None keeps the last.
    """

    flat_lines: dict[str, float]
    predict: bool
    theory: str
    keep_by: str | None


@dataclass(frozen=True)
class TrainerSettings:
    """`given` are the arguments of Lightning's Trainer that were set."""

    given: Mapping[str, Any] = field(default_factory=dict)

    def devices(self) -> list[str]:
        """Return where this process encodes. A rank of a distributed job has one device, and a lone process all."""
        names = self._node_devices()
        return names if cluster_and_rank() == ("local", 0) else [names[local_rank() % len(names)]]

    def _node_devices(self) -> list[str]:
        return find_devices(self.given.get("accelerator", "auto"), self.given.get("devices", 1), local_rank())

    @property
    def sets_validation(self) -> bool:
        """Whether the user said when to validate."""
        return any(name in self.given for name in _VALIDATION)

    def for_network(self, epochs: int) -> dict[str, Any]:
        """Return Lightning's arguments for fine-tuning, which lasts `epochs` unless the user said otherwise."""
        arguments = self._checked(epochs)
        if arguments.get("precision", AUTO) == AUTO:
            arguments["precision"] = training_precision(self.devices()[0])
        return {"gradient_clip_val": 1.0, "check_val_every_n_epoch": max(1, arguments["max_epochs"] // 10), **arguments}

    def for_descent(self, entries: float = math.inf) -> dict[str, Any]:
        """Return Lightning's arguments for full-batch descent on features with so many `entries`."""
        is_left_open = self.given.get("accelerator", "auto") == "auto" and self.given.get("devices", 1) == 1
        if is_left_open and entries < _GPU_DESCENT:
            return TrainerSettings({**self.given, "accelerator": "cpu"}).for_descent()
        arguments = self._checked(100)
        bits = str(arguments.pop("precision", AUTO)).split("-")[0]
        if arguments.get("gradient_clip_val") or bits not in (AUTO, "32", "64"):
            raise InputError(
                "The linear and rbf backbones descend in double precision with no clipping. "
                "Leave out trainer.precision and trainer.gradient_clip_val."
            )
        if arguments["accelerator"] == "mps":
            if self.given.get("accelerator", "auto") != "auto":
                warnings.warn("Apple's GPUs have no double precision, so the descent runs on the CPU.", stacklevel=1)
            arguments["accelerator"] = "cpu"
        return arguments

    def _checked(self, epochs: int) -> dict[str, Any]:
        from pytorch_lightning import Trainer

        for name in self.given:
            if name in _RESERVED or name not in inspect.signature(Trainer).parameters:
                reason = "is set by tailmargin" if name in _RESERVED else "is not an argument of Lightning's Trainer"
                raise InputError(f"trainer.{name} {reason}. Check the spelling, or leave it out.")
        arguments = {"num_nodes": 1, "max_epochs": epochs, **self.given, **self._placement()}
        arguments["max_epochs"] = whole("trainer.max_epochs", arguments["max_epochs"], 0)
        strategies = ("auto", "ddp", "ddp_find_unused_parameters_true")
        choice("trainer.strategy", arguments.get("strategy", "auto"), strategies)
        callbacks = arguments.get("callbacks", {})
        if not isinstance(callbacks, Mapping) or not all(
            isinstance(each, Mapping | None) for each in callbacks.values()
        ):
            raise InputError(
                "trainer.callbacks maps any names to callbacks, as in trainer.callbacks.mine._target_=mine.Log."
            )
        return arguments

    def _placement(self) -> dict[str, Any]:
        """Return Lightning's `accelerator` and `devices` for the devices that work."""
        names = self._node_devices()
        kind = names[0].partition(":")[0]
        if kind == "cuda":
            return {"accelerator": kind, "devices": [int(name.partition(":")[2] or 0) for name in names]}
        if kind == "cpu" and self.given.get("accelerator") == "gpu":
            raise InputError("trainer.accelerator=gpu, and there is no GPU here. Set it to auto or cpu.")
        devices = self.given.get("devices", 1)
        return {"accelerator": kind, "devices": 1 if devices in ("auto", -1) else whole("trainer.devices", devices)}
