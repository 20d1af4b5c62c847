"""What a user can ask of a fit."""

from dataclasses import dataclass

from tailmargin.margin.rank import Rank


@dataclass(frozen=True)
class EncoderChoice:
    """The Hugging Face `model` that a user named with `option`, or None for the default, and its image `size`.

    One that is `quiet` does not say how many examples came from the cache.
    """

    model: str | None = None
    option: str = "encoder="
    size: int | None = None
    quiet: bool = False


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The parameters of `TailMarginClassifier`, which describes them, after they were checked.

    A `rho`, `ridge` or `width` of None is chosen from the data. A `scale` of None takes the features as they are, for
    a caller that has scaled them already. A fit that `audits` is for its verdicts on the labels, and not for its model.
    Runs and inner fits `keep_examples`, as users' do not. With `keep_class_order`, the classes are trained in the
    order given, and not in one that follows their names. The `encoder` reads any texts or images.
    """

    method: str = "auto"
    tuning: str = "auto"
    kernel: str = "rbf"
    rho: float | None = None
    ridge: float | None = None
    width: float | None = None
    gamma: float = 1.0
    tau: float = 1.0
    objective: str = "worst_class_error"
    scale: bool | str | None = "auto"
    rank: Rank = "auto"
    trees: bool = True
    seed: int = 0
    audits: bool = False
    keep_examples: bool = True
    keep_class_order: bool = False
    encoder: EncoderChoice = EncoderChoice()

    @property
    def searches(self) -> bool:
        """Whether held-out scores choose the hyperparameters and the offsets, where otherwise a rule gives them."""
        return self.tuning == "auto"

    @property
    def allows_trees(self) -> bool:
        """Whether a table may get trees, which only the default RBF model does."""
        return self.trees and self.searches and self.method == "auto" and self.kernel == "rbf"
