"""Encoding and training on a GPU, against plain PyTorch in the same run, and the results that need one."""

from collections.abc import Callable

import torch

from measurements.gpu import encoding, training
from measurements.options import Measurement, Options
from tailmargin.cli import main
from tailmargin.exceptions import InputError

PARTS: dict[str, Callable[[Options], None]] = {
    "encoding": lambda _: encoding.against_the_bare_loop(),
    "fine-tuning": lambda _: training.against_the_bare_loop(),
    "epoch": lambda _: training.against_the_usual_script(),
    "descent": lambda _: training.descent_against_the_cpu(),
    "accuracy": lambda options: training.against_single_precision(options.epochs, options.seeds),
    "clip": lambda _: training.recipes_with_clip(),
    "figure": lambda options: main(["figure", "finetune", "--out", str(options.out)]),
}


def _run(options: Options) -> None:
    if not torch.cuda.is_available():
        raise InputError("This measurement needs a CUDA GPU. For the CPU, there is scripts/measure speed.")
    print(f"{torch.cuda.get_device_name()}, {torch.get_num_threads()} cores, torch {torch.__version__}\n")
    for part in options.only:
        PARTS[part](options)
        print(flush=True)


MEASUREMENT = Measurement(
    _run, ("seeds", "epochs", "out"), {"only": PARTS}, Options(only=tuple(PARTS), seeds=(0, 1, 2), epochs=200)
)
