"""What `--priors`, `--max-error`, `--confidence` and `--cost` ask of a model."""

import re
from argparse import Namespace
from dataclasses import replace
from typing import Any

from tailmargin.checks import Array
from tailmargin.decisions.requirement import Requirement
from tailmargin.exceptions import InputError
from tailmargin.model.model import Model
from tailmargin.new_data.priors import EQUAL, TRAINING
from tailmargin.spelling import FLAGS

_NUMBER = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(%?)\s*(?:,|$)"
_NAMED_NUMBER = rf"(.+?)={_NUMBER}"  # a label may hold commas and equals signs itself
_NONE = "none"


def as_asked(model: Model, options: Namespace) -> Model:
    """Return the `model` with what the `options` ask for. It keeps what they do not name."""
    if options.priors is options.confidence is None and not options.max_error and not options.cost:
        return model
    requirement = asked_requirement(options, model.classes_, model.policy.requirement)
    if options.priors is None:
        return model.with_policy(model.policy_meeting(requirement, FLAGS))
    return model.with_policy(model.policy_for(asked_priors(options), requirement, FLAGS))


def asked_requirement(options: Namespace, classes: Array, saved: Requirement) -> Requirement:
    """Return the `saved` requirement with the parts that the `options` replace."""
    max_errors = _by_class("--max-error", options.max_error, "CLASS=SHARE, such as fraud=0.1")
    costs = _by_class("--cost", options.cost, "CLASS=COST, such as fraud=50")
    confidence = saved.confidence if options.confidence is None else options.confidence
    if match := re.fullmatch(_NUMBER, str(confidence)):
        confidence = _value(*match.groups())
    asked = Requirement.of(max_errors, confidence, costs, classes, FLAGS)
    asked = replace(
        asked,
        max_errors=asked.max_errors if options.max_error else saved.max_errors,
        costs=asked.costs if options.cost else saved.costs,
    )
    if options.confidence is not None and asked.max_errors is None:
        raise InputError("--confidence says how surely the bounds of --max-error hold. Give a bound too.")
    return asked


def asked_priors(options: Namespace) -> Any:
    """Return `--priors` as the Python argument `priors`."""
    text = options.priors
    if text in (None, EQUAL, TRAINING):
        return None if text == EQUAL else text
    if text and not re.sub(_NUMBER, "", text):
        return [_value(*parts) for parts in re.findall(_NUMBER, text)]
    return _named_numbers("--priors", [text], f"{EQUAL}, {TRAINING}, or each class's share, as in ok=0.95,fraud=0.05")


def _by_class(option: str, texts: list[str], form: str) -> dict[str, float]:
    return {} if texts == [_NONE] else _named_numbers(option, texts, form)


def _named_numbers(option: str, texts: list[str], form: str) -> dict[str, float]:
    """Return the numbers by their labels, from an `option`'s `texts`. Messages describe those by their `form`."""
    pairs = []
    for text in texts:
        if not text or re.sub(_NAMED_NUMBER, "", text):
            raise InputError(f"{option} must be {form}; got {text!r}.")
        pairs += [(label.strip(), _value(*parts)) for label, *parts in re.findall(_NAMED_NUMBER, text)]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{option} names a class twice. Give each class one number.")
    return dict(pairs)


def _value(number: str, percent_sign: str) -> float:
    return float(number) / (100 if percent_sign else 1)
