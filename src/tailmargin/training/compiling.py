"""`backbone.compile`: whether a run uses `torch.compile`, and on which parts of its network."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import nn

from tailmargin.exceptions import InputError
from tailmargin.terminal import say

# A guess that no GPU has yet checked: at 50 ms a step, saving a quarter pays for a minute of compiling.
_STEPS_TO_GAIN = 5000


def should_compile(asked: str | bool, device: torch.device, steps: int, is_plain: bool) -> bool:
    """Return whether to compile for so many `steps`, given what `backbone.compile` has `asked`.

    A run `is_plain` if one process trains on images, and no user's code could change the network behind torch's back.
    """
    is_wanted = (device.type == "cuda" and is_plain and steps >= _STEPS_TO_GAIN) if asked == "auto" else bool(asked)
    fault = _compilers_fault(device) if is_wanted else None
    if fault and asked != "auto":
        raise InputError(f"torch.compile does not work here ({fault}). Mend that, or set backbone.compile=auto.")
    if fault:
        say(f"torch.compile does not work here ({fault}), so this run goes without it.")
    return is_wanted and not fault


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
            # A sweep's networks share the limit. Beyond it, and where compiling fails, a block runs as it is.
            with torch._dynamo.config.patch(cache_size_limit=64, suppress_errors=True):  # noqa: SLF001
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
