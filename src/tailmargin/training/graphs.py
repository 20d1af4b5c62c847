"""A step's forward and backward passes as CUDA graphs, which launch hundreds of small kernels in one call."""

import pickle
import random
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

Step = Callable[..., tuple[Tensor, Tensor]]  # from tensors to the objective, and any figures beside it


@dataclass(frozen=True, eq=False)
class _Outcome:
    objective: Tensor
    figures: Tensor
    gradients: list[Tensor | None]


class Graphs:
    """Runs a `step` with its backward pass to the `parameters`, and replays each kind of step from its third time on.

    The first time compiles and allocates. The second shows whether a replay would do the same: not if the step reads a
    value from the device or draws a random number on the host. Such a kind keeps running as it is, as does one that
    takes so much memory that a graph's own would not fit beside it.
    """

    def __init__(self, step: Step, parameters: Sequence[nn.Parameter]) -> None:
        self.step = step
        self.parameters = parameters
        self.stream = torch.cuda.Stream()  # the default one cannot be captured
        self.pool = torch.cuda.graph_pool_handle()  # one step's results are used up before the next is replayed
        self.times: Counter[Hashable] = Counter()
        self.replayable: set[Hashable] = set()
        self.captured: dict[Hashable, tuple[torch.cuda.CUDAGraph, list[Tensor], _Outcome]] = {}
        self.gradients: list[Tensor | None] = []

    def __call__(self, phase: Hashable, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the step does. `phase` holds all that it depends on beside these `tensors` and the weights."""
        kind = phase, *(each.shape for each in tensors)
        self.times[kind] += 1
        if kind in self.replayable:
            outcome = self._replayed(kind, tensors)
        elif self.times[kind] == 2:
            outcome = self._tried(kind, tensors)
        else:
            outcome = self._launched(tensors)
        self.gradients = outcome.gradients
        return outcome.objective, outcome.figures

    def hand_over_gradients(self) -> None:
        """Give the parameters the gradients of the last step."""
        for parameter, gradient in zip(self.parameters, self.gradients):
            parameter.grad = gradient

    def _outcome(self, tensors: Sequence[Tensor]) -> _Outcome:
        for parameter in self.parameters:
            parameter.grad = None
        # A cached cast of a weight would outlive the graph's memory.
        with torch.autocast("cuda", enabled=torch.is_autocast_enabled("cuda"), cache_enabled=False):
            objective, figures = self.step(*tensors)
        with torch.autocast("cuda", enabled=False):
            objective.backward()
        gradients = [parameter.grad for parameter in self.parameters]
        for parameter in self.parameters:
            parameter.grad = None  # or the optimiser might zero them in place
        return _Outcome(objective.detach(), figures, gradients)

    def _launched(self, tensors: Sequence[Tensor]) -> _Outcome:
        self.stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self.stream):
            outcome = self._outcome(tensors)
        torch.cuda.current_stream().wait_stream(self.stream)
        return outcome

    def _tried(self, kind: Hashable, tensors: Sequence[Tensor]) -> _Outcome:
        before = _host_generators()
        with waits_for_device() as waits:
            outcome = self._launched(tensors)
        has_room = torch.cuda.mem_get_info()[0] > torch.cuda.memory_reserved()
        if has_room and not waits and _host_generators() == before:
            self.replayable.add(kind)
        return outcome

    def _replayed(self, kind: Hashable, tensors: Sequence[Tensor]) -> _Outcome:
        if kind not in self.captured:
            graph = torch.cuda.CUDAGraph()
            given = [each.clone() for each in tensors]
            with torch.cuda.graph(graph, self.pool, self.stream, capture_error_mode="thread_local"):
                self.captured[kind] = graph, given, self._outcome(given)
        graph, given, outcome = self.captured[kind]
        for place, tensor in zip(given, tensors):
            place.copy_(tensor)
        graph.replay()
        return outcome


def _host_generators() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()))


@contextmanager
def waits_for_device() -> Iterator[list[str]]:
    """Yield a list that, after the block, has the place of each call in it that waited for a CUDA device."""
    places: list[str] = []
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield places
        finally:
            torch.cuda.set_sync_debug_mode(before)
    places += [f"{each.filename}:{each.lineno}" for each in caught if "called a synchronizing" in str(each.message)]
