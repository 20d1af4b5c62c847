"""A network that turns images or texts into features, with its own preprocessing."""

import copy
import hashlib
import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from tailmargin.checks import Array
from tailmargin.encoders.batchers import Batcher, ByteBatcher, TextBatcher
from tailmargin.encoders.batches import mapped
from tailmargin.encoders.cache import CPU_SHARD, GPU_SHARD, cached_features
from tailmargin.encoders.devices import torch_threads
from tailmargin.encoders.precision import SINGLE, computing_in, resolved, without_tf32
from tailmargin.examples.images import Images
from tailmargin.examples.texts import Raw, Texts
from tailmargin.exceptions import InputError, Notes, warn_of

_LEAST_COSINE = 0.99  # between a network's features in half and in single precision


@dataclass(frozen=True, eq=False)
class Encoder:
    """`body` maps a `batch` to `width` features for each example.

    Attributes
    ----------
    zero_shot : for a CLIP, turns class names and prompts into unit class vectors and a logit scale.
    origin : where its weights are from. Only the features of "published" ones are cached.
    own : whether it is a user's own network, whose origin counts as "random".
    adapter_rank : that of the adapters which an earlier run has added.
    revision : the commit of a model from Hugging Face.
    precision : that of `features`, which is one of `PRECISIONS`.
    """

    name: str
    body: nn.Module
    batch: Batcher
    width: int
    zero_shot: Callable[[list[str], Sequence[str] | None], tuple[Tensor, float]] | None = None
    origin: Literal["published", "random", "run"] = "published"
    own: bool = False
    adapter_rank: int | None = None
    revision: str | None = None
    precision: str = SINGLE
    _is_accurate: dict[tuple[str, str], bool] = field(default_factory=dict, init=False)  # by device and precision

    def __post_init__(self) -> None:
        self.body.eval()

    @without_tf32()
    def features(
        self,
        inputs: Raw,
        devices: Sequence[str] = ("cpu",),
        cached: bool = True,
        notes: Notes | None = None,
        quiet: bool = False,
    ) -> Array:
        """Return the features (n, width) of `inputs`. If they are `cached`, the `devices` share the work.

        Texts that had to be cut or cannot be read are counted in `notes`, or else in a warning. Unless
        `quiet`, it says how many came from the cache.
        """
        order = self.order(inputs, notes)
        precision = self.precision_on(devices[0])
        encode = partial(self._encode, precision=precision)
        if self.origin != "published" or not cached:
            features = encode(inputs[order], self.body, devices[0])
        else:
            bodies = [self.body, *(copy.deepcopy(self.body) for _ in devices[1:])]
            encoders = [partial(encode, body=body, device=device) for body, device in zip(bodies, devices)]
            all_faults_named = inputs.naming_all_faults() if isinstance(inputs, Images) else nullcontext()
            shard = CPU_SHARD if devices[0] == "cpu" else GPU_SHARD
            with torch_threads(max(1, torch.get_num_threads() // len(devices))), all_faults_named:
                features = cached_features(
                    inputs[order], self._fingerprint, *encoders, precision=precision, quiet=quiet, shard=shard
                )
        return features[np.argsort(order)]

    def precision_on(self, device: str) -> str:
        """Return the precision to compute in on this `device`, which is single if the network is inaccurate in less."""
        precision = resolved(self.precision, device)
        if precision != SINGLE and (device, precision) not in self._is_accurate:
            self._is_accurate[device, precision] = self._check_accuracy(device, precision)
        return precision if self._is_accurate.get((device, precision)) else SINGLE

    def order(self, inputs: Raw, notes: Notes | None = None) -> Array:
        """Return the order (n,) in which to encode `inputs`. Texts go shortest first, which saves most padding."""
        if not isinstance(inputs, Texts) or not isinstance(self.batch, TextBatcher | ByteBatcher):
            return np.arange(len(inputs))
        found = Notes() if notes is None else notes
        lengths = self.batch.lengths(inputs, found)
        if notes is None:
            warn_of(found)
        return np.argsort(lengths, kind="stable")

    def sample_features(self) -> Array:
        """Return the features (width,) of one fixed example."""
        with torch.no_grad():
            return self.body.cpu()(self.batch.sample())[0].numpy()

    @cached_property
    def checksum(self) -> str:
        """A checksum of the weights' values alone, since transformers renames and fuses layers between versions."""
        sums = np.zeros(2, np.uint64)
        for tensor in filter(torch.is_floating_point, self.body.state_dict().values()):
            bits = tensor.detach().cpu().float().numpy().ravel().view(np.uint32).astype(np.uint64)
            sums += np.array([bits.sum(), (bits * bits).sum()], np.uint64)
        return "".join(f"{each:016x}" for each in sums.tolist())

    def _check_accuracy(self, device: str, precision: str) -> bool:
        """Return whether the fixed example has nearly the same features in this `precision`. Warn if it has not."""
        body = self.body.to(device)
        sample = self.batch.sample().to(device)
        with torch.no_grad():
            exact = body(sample)
            try:
                with computing_in(precision, device):
                    rough = body(sample).float()
            except RuntimeError:  # An operation has no kernel for that type.
                rough = torch.zeros_like(exact)
        is_accurate = bool(torch.cosine_similarity(exact, rough) >= _LEAST_COSINE)
        if not is_accurate:
            warnings.warn(f"{self.name} is not accurate in {precision}, so it runs in {SINGLE}.", stacklevel=2)
        return is_accurate

    def _encode(self, inputs: Raw, body: nn.Module, device: str, precision: str) -> Array:
        body.to(device)
        with torch.no_grad(), computing_in(precision, device):  # One block for all, so the weights are cast once.
            batches = mapped(body, self.batch, inputs, np.arange(len(inputs)), torch.device(device))
            # A copy frees the tokens beside a class token. Nothing waits for the device until all is under way.
            features = torch.cat([each.to(torch.float32, copy=True) for each in batches]).cpu().numpy()
        spoilt = np.flatnonzero(~np.isfinite(features).all(axis=1))
        if len(spoilt) and precision != SINGLE:
            warnings.warn(f"{self.name} overflows in {precision}, so some examples run in {SINGLE}.", stacklevel=2)
            features[spoilt] = self._encode(inputs[spoilt], body, device, SINGLE)
        elif len(spoilt):
            raise InputError(f"{self.name} gives NaN features, so its weights are probably damaged. Supply them again.")
        return features

    @cached_property
    def _fingerprint(self) -> str:
        """The name of its folder in the cache. The layers count too, since another activation gives other features."""
        digest = hashlib.sha256(re.sub(r" at 0x\w+", "", f"{self.name}{self.body!r}{self.batch}").encode())
        for tensor in self.body.state_dict().values():
            digest.update(tensor.detach().cpu().float().contiguous().numpy().tobytes())
        return digest.hexdigest()[:24]


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the libraries, which log each retry and each failure at length before raising it."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(previous)


@contextmanager
def loading(key: str, model: str, weights: str | None) -> Iterator[None]:
    """Explain a failure to load a model of timm or open_clip, and never leave one with random weights.

    `key` is the config group that named it, or the option that says where a saved model's encoder has moved.
    """
    if key.isidentifier():
        title = f"{key}.model={model}"
        fix = (
            f"Set {key}.weights to a pretrained tag (which needs the network) or to a local file holding a state dict "
            f"for {title}."
        )
    else:
        title = model
        fix = f"Give {key} the file that the model was trained with."
    if not weights and ":" not in model:
        raise InputError(f"{key}.weights is empty, which would leave the model random. {fix}")
    if weights and Path(weights).suffix in (".pt", ".pth", ".bin", ".safetensors") and not Path(weights).is_file():
        raise InputError(f"There is no file {weights}. {fix}")
    try:
        with quiet():
            yield
    except InputError:
        raise
    except Exception as error:  # downloads, archives and mismatched layers fail with many types
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"Cannot load {title} with weights {weights} ({reason}). {fix}") from None
