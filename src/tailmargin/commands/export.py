"""`tailmargin export`."""

from argparse import Namespace

import numpy as np

from tailmargin.commands.trained_model import assumed_shares, class_names, opened_model
from tailmargin.exceptions import InputError
from tailmargin.model.export.checked import Exported, exported
from tailmargin.model.model import Model
from tailmargin.output import Output
from tailmargin.spelling import listed
from tailmargin.terminal import print_table, say, show, working

_MOST_INPUTS = 40


def main(options: Namespace) -> None:
    out = options.out
    if out.exists() and options.model.exists() and out.samefile(options.model):
        raise InputError(f"--out {out} is the model itself, which a graph cannot replace. Name a new .onnx file.")
    output = Output("export", options.force)
    output.check(out)
    model = opened_model(options)
    if _would_hold_examples(model):
        if options.keep_examples:
            say(f"Warning: {out} holds training rows or rare categories. Share it only as you would the data.")
        else:
            model = model.without_examples()
            say("The training rows are left out, which changes the scores a little. --keep-examples keeps them.")
    with working("Exporting"):
        graph = exported(model, assumed_shares(model))
    with output.open(out) as file:
        file.write(graph.content)
    _describe(graph, model)
    show(f"Graph: {out}")


def _would_hold_examples(model: Model) -> bool:
    return model.keeps_examples and (model.scorer.kernel is not None or model.reader.table_columns is not None)


def _describe(graph: Exported, model: Model) -> None:
    """Print the inputs. Of very many, those that are plain numbers come last."""
    inputs = graph.inputs
    if len(inputs) > _MOST_INPUTS:
        show(f"These are {_MOST_INPUTS} of {len(inputs):,} inputs. Each has its meaning in the file.")
        inputs = sorted(inputs, key=lambda each: -len(each.meaning))[:_MOST_INPUTS]
    rows = [
        [
            each.name,
            "string" if each.dtype is str else np.dtype(each.dtype).name,
            " × ".join(map(str, each.shape)),
            each.meaning,
        ]
        for each in inputs
    ]
    print_table(["input", "type", "shape", "meaning"], rows, left=range(4))
    if graph.difference is None:
        show(f"The model has no probabilities, so the one output is label. It agrees on {graph.trials} made-up rows.")
        return
    show(f"The outputs are label, and probabilities for {listed(class_names(model))}.")
    show(assumed_shares(model))
    show(f"On {graph.trials} made-up rows, they differ from the model's by at most {graph.difference:.1g}.")
