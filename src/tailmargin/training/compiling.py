"""What `backbone.compile` does to a run, and `torch.compile` on a network's repeated blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import torch
from torch import nn

from tailmargin.exceptions import InputError
from tailmargin.terminal import say

# The steps from which each saves more time than it first takes, as docs/gpu.md measures it.
STEPS_TO_CAPTURE = 100
STEPS_TO_COMPILE = 5000


@dataclass(frozen=True)
class Speedups:
    """Whether a run compiles its network, and whether it replays its steps as CUDA graphs."""

    compiles: bool
    captures: bool


def speedups(
    asked: str | bool, device: torch.device, steps: int, runs_body: bool, is_plain: bool, is_replayable: bool
) -> Speedups:
    """Return what `backbone.compile` has `asked` of a run with so many `steps` left.

    Parameters
    ----------
    runs_body : whether the steps run the network, and not only its head on ready features.
    is_plain : whether one process trains on batches of one shape, and no user's code can change the network unseen.
    is_replayable : whether, besides, a step is a single pass through our own loss, with no scaling of gradients.
    """
    on_gpu = device.type == "cuda"
    if asked != "auto":
        if asked and (fault := _compilers_fault(device)):
            raise InputError(f"torch.compile does not work here ({fault}). Mend that, or set backbone.compile=auto.")
        return Speedups(bool(asked) and runs_body, bool(asked) and on_gpu and is_replayable)
    compiles = on_gpu and runs_body and is_plain and steps >= STEPS_TO_COMPILE
    if compiles and (fault := _compilers_fault(device)):
        say(f"torch.compile does not work here ({fault}), so training is slower.")
        compiles = False
    return Speedups(compiles, on_gpu and is_replayable and steps >= STEPS_TO_CAPTURE)


@cache
def _compilers_fault(device: torch.device) -> str | None:
    """Return why one small function cannot be compiled for the `device`, as without a C compiler, or None."""
    try:
        torch.compile(lambda values: values.sin() + 1)(torch.ones(2, device=device))
    except RuntimeError as error:
        return " ".join(str(error).split())[:160]
    return None


class CompiledBlocks:
    """The compiled forms of the repeated blocks in a `body`, or of all of it if it has none.

    Blocks of one shape share their code, so that takes a fraction of the time of compiling the whole. The network
    itself stays as it was, so evaluation and odd batches compile nothing more.
    """

    def __init__(self, body: nn.Module, fixed_shapes: bool) -> None:
        blocks = list(_repeated_blocks(body)) or [body]
        self.forwards = {each: torch.compile(each.forward, dynamic=False if fixed_shapes else None) for each in blocks}

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Let the blocks run compiled within this context."""
        own = {block: vars(block).get("forward") for block in self.forwards}
        for block, forward in self.forwards.items():
            vars(block)["forward"] = forward
        try:
            # A sweep's networks share this limit, beyond which torch would quietly stop compiling.
            with torch._dynamo.config.patch(cache_size_limit=64):  # noqa: SLF001
                yield
        finally:
            for block, earlier in own.items():
                del vars(block)["forward"]
                if earlier is not None:
                    vars(block)["forward"] = earlier


def _repeated_blocks(module: nn.Module) -> Iterator[nn.Module]:
    children = list(module.children())
    is_stack = isinstance(module, nn.Sequential | nn.ModuleList) and len(children) > 1
    if is_stack and len(set(map(type, children))) == 1 and any(children[0].children()):
        yield from children
    else:
        for child in children:
            yield from _repeated_blocks(child)
