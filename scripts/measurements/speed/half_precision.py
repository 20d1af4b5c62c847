"""What encoding in bfloat16 does to the features, and to the errors of a default fit on them."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from sklearn.metrics import balanced_accuracy_score
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701
from torch.utils._pytree import tree_map_only  # noqa: PLC2701

import tailmargin as tm
from measurements.metrics import estimate_of
from measurements.problems.sources import read_images, read_texts
from tailmargin.checks import Array
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.precision import fastest_precision
from tailmargin.encoders.spec import DEFAULT_MODELS, EncoderSpec
from tailmargin.examples.texts import Raw
from tailmargin.process import environment
from tailmargin.terminal import print_table

_PRODUCTS = ("addmm", "mm", "bmm", "convolution", "_scaled_dot_product_flash_attention_for_cpu")


class _Emulation(TorchDispatchMode):
    """Multiplies bfloat16 numbers as the instructions do, with sums in single precision and a rounded result.

    Torch's own way to do without those instructions is ten times as slow.
    """

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.overloadpacket.__name__ not in _PRODUCTS or args[0].dtype != torch.bfloat16:
            return function(*args, **kwargs or {})
        args, kwargs = tree_map_only(torch.Tensor, _widened, (args, kwargs or {}))
        result = function(*args, **kwargs)
        return (result[0].bfloat16(), *result[1:]) if isinstance(result, tuple) else result.bfloat16()


def _widened(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.float() if tensor.is_floating_point() else tensor


def _balanced_errors(trained_on: Array, tested_on: list[Array], labels: Array, is_test: Array) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        model = tm.TailMarginClassifier().fit(trained_on[~is_test], labels[~is_test])
    measured = [1 - balanced_accuracy_score(labels[is_test], model.predict(each[is_test])) for each in tested_on]
    return [f"{error:.4f}" for error in (estimate_of(model).balanced_error, *measured)]


def against_single_precision(folder: Path) -> None:
    """Print the errors of models that are fitted in each precision, and tested in each."""
    sets: list[tuple[str, int | None, Callable[[], tuple[Raw, Array, Array]]]] = [
        ("banking77", None, partial(read_texts, "banking77", folder)),
        ("cifar100", 168, partial(read_images, "cifar100", most_trained=10, most_tested=15)),
    ]
    has_instructions = fastest_precision("cpu") == "bfloat16"
    table = []
    for name, size, read in sets:
        inputs, labels, is_test = read()
        encoder = build_encoder(EncoderSpec("hf", DEFAULT_MODELS[inputs.noun], inputs.noun, size), "--model")
        single = encoder.features(inputs)
        with environment(TAILMARGIN_PRECISION="bfloat16"), nullcontext() if has_instructions else _Emulation():
            half = replace(encoder, precision="auto").features(inputs)
        cosine = f"{torch.cosine_similarity(torch.tensor(single), torch.tensor(half)).min():.5f}"
        for precision, features in (("float32", single), ("bfloat16", half)):
            table.append([name, cosine, precision, *_balanced_errors(features, [single, half], labels, is_test)])
    header = ["data", "least cosine", "fitted in", "estimate", "tested in float32", "tested in bfloat16"]
    print_table(header, table)
    print("The processor computed in bfloat16." if has_instructions else "bfloat16 was emulated.")
