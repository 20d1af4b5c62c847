"""The model that a command's MODEL and `--priors` ask for."""

import re
from argparse import Namespace
from dataclasses import replace
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.model.loading import open_model
from tailmargin.model.model import Model
from tailmargin.new_data.priors import EQUAL, TRAINING
from tailmargin.tables.table import text_of

_SHARE = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(%?)\s*(?:,|$)"
_NAMED_SHARE = rf"(.+?)={_SHARE}"  # a label may hold commas and equals signs itself


def opened_model(options: Namespace) -> Model:
    """Return the model of MODEL. Without `--priors` it keeps any that it was saved with."""
    priors = None if options.priors is None else _parsed_priors(options.priors)
    model = open_model(options.model, options.encoder, "--encoder", options.trust)
    if options.priors is None:
        return model
    return replace(model, rule=None if priors is None else model.baseline.rule_for(priors, model.classes_, "--priors"))


def class_names(model: Model) -> list[str]:
    """Return the model's classes as a table would hold them, so that the label 1.0 from Python is 1."""
    return [name if isinstance(name, str) else text_of(name) for name in model.classes_]


def _parsed_priors(text: str) -> Any:
    """Return the text of `--priors` as the Python argument `priors`."""
    if text in (EQUAL, TRAINING):
        return None if text == EQUAL else text
    if text and not re.sub(_SHARE, "", text):
        return [_share(*parts) for parts in re.findall(_SHARE, text)]
    if text and not re.sub(_NAMED_SHARE, "", text):
        pairs = [(label.strip(), _share(*parts)) for label, *parts in re.findall(_NAMED_SHARE, text)]
        if len(dict(pairs)) < len(pairs):
            raise InputError("--priors names a class twice. Give each class one share.")
        return dict(pairs)
    raise InputError(
        f"--priors must be {EQUAL}, {TRAINING}, or each class's share, as in ok=0.95,fraud=0.05; got {text!r}."
    )


def _share(number: str, percent_sign: str) -> float:
    return float(number) / (100 if percent_sign else 1)
