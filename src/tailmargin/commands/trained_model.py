"""The model that a command's MODEL names."""

from argparse import Namespace

from tailmargin.commands.requirement import as_asked
from tailmargin.model.loading import open_model
from tailmargin.model.model import Model
from tailmargin.spelling import listed
from tailmargin.tables.table import text_of


def opened_model(options: Namespace) -> Model:
    """Return the model of MODEL, with any priors, bounds and costs that the `options` give."""
    return as_asked(open_model(options.model, options.encoder, "--encoder", options.trust), options)


def class_names(model: Model) -> list[str]:
    """Return the model's classes as a table would hold them, so that the label 1.0 from Python is 1."""
    return [name if isinstance(name, str) else text_of(name) for name in model.classes_]


def assumed_shares(model: Model) -> str:
    """Return a sentence on whose class frequencies the model's probabilities are for."""
    if model.priors_ is not None:
        shares = [f"{name} {100 * share:.3g}%" for name, share in zip(class_names(model), model.priors_)]
        return f"The probabilities are for the class shares {listed(shares, 5)}."
    if not model.scorer.calibrated:
        return "The probabilities are for the class shares that the network's loss left it with."
    return "The probabilities are for equally common classes. --priors training gives those for the training shares."
