"""`loss.tuning=auto`: the search sees the training split and nothing else."""

from functools import lru_cache
from typing import Any

from tailmargin.adjustment import Adjustment
from tailmargin.auto.search import Search, rbf_widths
from tailmargin.experiment.config import Config
from tailmargin.experiment.data import Data
from tailmargin.experiment.problem import load_features
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.terminal import working
from tailmargin.theory.estimate import HeldOut


def tune_automatically(config: Config, data: Data) -> tuple[Config, Adjustment, dict[str, Any]]:
    """The config with the chosen width and ridge, the adjustment, and what results.json gains."""
    X, labels, backbone, loss = load_features(config, data)[0], data.train.labels, config["backbone"], config["loss"]
    width = backbone.get("width")
    widths = rbf_widths(median_distance(X)) if backbone["name"] == "rbf" and width is None else (width,)
    method = "auto" if loss["choose_method"] else loss["name"]
    kernel = lru_cache(maxsize=1)(lambda width: Kernel(X, width).train())
    search = Search(
        kernel, widths, labels, method, backbone["ridge"] or None, backbone["rho"], loss["objective"], config["seed"]
    )
    with working("Choosing settings"):
        best = search.run()
    chosen = {**config, "backbone": {**backbone, "width": best.setting.width, "ridge": best.ridge}}
    estimate = HeldOut(best.scores, labels).errors(best.adjustment.offsets)
    return chosen, best.adjustment, {"estimate": estimate.to_dict(), "auto": best.to_dict()}
