"""The precision that a network computes in. Its weights are kept, and its features stored, in single precision."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from tailmargin.checks import choice

SINGLE = "float32"
AUTO = "auto"
PRECISIONS = (SINGLE, AUTO)  # A config or a model names no other, so it suits any machine.

_VARIABLE = "TAILMARGIN_PRECISION"
_OF_A_MACHINE = (AUTO, SINGLE, "bfloat16", "float16")
_TENSOR_CORES = (7, 0)  # the CUDA compute capability from which half precision is fast
_BFLOAT16_CORES = (8, 0)


def resolved(asked: str, device: str) -> str:
    """Return torch's name for the type to compute in on this `device`.

    "auto" stands for what the environment names, or else for what the hardware is fast in.
    """
    if asked == AUTO:
        asked = choice(_VARIABLE, os.environ.get(_VARIABLE) or AUTO, _OF_A_MACHINE)
    return fastest_precision(device) if asked == AUTO else asked


def training_precision(device: str) -> str:
    """Return Lightning's name for the precision that `trainer.precision=auto` stands for on this `device`."""
    import torch

    kind = torch.device(device).type
    precision = resolved(AUTO, device)
    if precision == SINGLE or kind == "mps":
        return "32-true"
    # Gradients in bfloat16 need no scaling.
    has_bfloat16 = kind == "cpu" or torch.cuda.get_device_capability(device) >= _BFLOAT16_CORES
    return "bf16-mixed" if has_bfloat16 else "16-mixed"


def computing_in(precision: str, device: str) -> AbstractContextManager[Any]:
    """Return the context in which torch multiplies in this `precision`. What that would harm stays in single."""
    import torch

    kind = torch.device(device).type
    if precision == SINGLE:
        return torch.autocast(kind, enabled=False)
    return torch.autocast(kind, getattr(torch, precision))


@contextmanager
def without_tf32() -> Iterator[None]:
    """Keep single precision whole for a block. Left alone, cuDNN rounds it to TF32's ten bits."""
    import torch

    try:
        before = torch.backends.cudnn.allow_tf32
    except RuntimeError:  # The user has chosen a precision through torch's newer settings.
        yield
        return
    torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = before


def fastest_precision(device: str) -> str:
    """Return the precision that the hardware of this `device` is fastest in."""
    import torch

    kind = torch.device(device).type
    if not torch.amp.is_autocast_available(kind):
        return SINGLE
    if kind == "cpu":
        return "bfloat16" if _cpu_has_bfloat16() else SINGLE
    if kind == "cuda" and torch.cuda.get_device_capability(device) < _TENSOR_CORES:
        return SINGLE
    return "float16"


def _cpu_has_bfloat16() -> bool:
    """Return whether torch has kernels for bfloat16 and the processor has instructions for them.

    The kernels alone do not show it: on older processors with AVX-512 they emulate the type, which is slower.
    """
    import torch

    if not torch.backends.mkldnn.is_available() or not torch.ops.mkldnn._is_mkldnn_bf16_supported():  # noqa: SLF001
        return False
    is_x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return not is_x86 or torch.cpu._is_avx512_bf16_supported()  # noqa: SLF001
