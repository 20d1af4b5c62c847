"""The adjustment and the loss that a config asks for."""

from typing import TYPE_CHECKING

import numpy as np

from tailmargin.adjustment import Adjustment, for_classes
from tailmargin.exceptions import InputError
from tailmargin.experiment.config import Config
from tailmargin.experiment.data import Data, user_function
from tailmargin.theory.rules import METHODS, counts_rule, standard_rule
from tailmargin.theory.tuning import tune

if TYPE_CHECKING:
    from tailmargin.training.losses import ImbalanceLoss


def make_adjustment(config: Config, data: Data) -> Adjustment:
    """A baseline's is that of its limit, or a neutral one if it has none."""
    loss, name, counts = config["loss"], config["loss"]["name"], data.counts
    if "rule" in loss:
        arguments = {key: value for key, value in loss.items() if key not in ("name", "rule")}
        adjustment = user_function("loss.rule", loss["rule"])(counts, **arguments)
        if not isinstance(adjustment, Adjustment):
            raise InputError(
                f"loss.rule={loss['rule']} must return a tailmargin.Adjustment, not {type(adjustment).__name__}."
            )
        return for_classes(adjustment, len(counts))
    if name == "vs":
        return Adjustment(temperatures=(counts / counts.max()) ** -loss["gamma"])
    if name not in METHODS:
        return Adjustment(np.ones(len(counts)))
    if data.sample is not None and config["backbone"]["name"] == "linear":
        return tune(
            data.sample.mixture,
            name,
            config["backbone"]["rho"],
            loss["tuning"],
            gamma=loss["gamma"],
            tau=loss["tau"],
            objective=loss["objective"],
            ridge=config["backbone"]["ridge"],
        )
    return (standard_rule if loss["tuning"] == "standard" else counts_rule)(counts, name, loss["gamma"], loss["tau"])


def make_loss(config: Config, data: Data, adjustment: Adjustment) -> "ImbalanceLoss":
    from tailmargin.training import losses

    name, arguments = config["loss"]["name"], {key: value for key, value in config["loss"].items() if key != "name"}
    with_counts = {"weighted": losses.WeightedLoss, "ldam": losses.LDAMLoss, "vs": losses.VSLoss}
    if "rule" in arguments or name not in (*with_counts, "focal"):
        return losses.AdjustedLoss(adjustment)
    try:
        return losses.FocalLoss(**arguments) if name == "focal" else with_counts[name](data.counts, **arguments)
    except InputError as error:
        raise InputError(f"loss.{error}") from None
