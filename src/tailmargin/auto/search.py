"""A coordinate search for the strength, the kernel's width and the ridge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from tailmargin.held_out.assessment import Assessment
from tailmargin.margin.task import Progress

# For each field of `Hyperparameters`, the directions to try. A direction lists values ever further from the start.
Directions = dict[str, list[list[Any]]]
# In many dimensions a narrow kernel rests on single rows, so its errors rise by about this share once the examples are
# taken out. Held-out scores do not show that.
_COST_OF_NARROWING = 0.08


@dataclass(frozen=True)
class Hyperparameters:
    """What one trial trains with.

    Attributes
    ----------
    method : "ce", "ma", "cdt", "la" or "ma_la".
    gamma : the strength of the margins or temperatures, which are `n^-gamma` for a class of `n` examples.
    width : that of the RBF kernel, or None for any other kernel.
    relative_ridge : the ridge as a share of the kernel's variance. It is not used if the user gave a ridge.
    by_folds : whether its held-out scores come from training on folds, and not from the cavity method.
    """

    method: str
    gamma: float
    width: float | None
    relative_ridge: float
    by_folds: bool = False


def search(
    assess: Callable[[Hyperparameters], Assessment],
    start: Hyperparameters,
    directions: Directions,
    progress: Progress,
    is_wide: bool,
) -> Hyperparameters:
    """Return the hyperparameters reached from `start` by changing one field at a time, while that clearly helps.

    A direction is left at its first value that does not help. Once one has helped, the field's others are not tried.
    `assess` is called again for the same hyperparameters, so it should remember its results. `is_wide` says that
    the features are an embedding or pixels.

    On other features the cavity method flatters a smaller ridge, so that must also win on real folds.
    """
    best = start
    for field, field_directions in directions.items():
        before = best
        for values in field_directions:
            for value in values:
                progress(f"trying {field.replace('_', ' ')} {value:.3g}")
                candidate = replace(best, **{field: value})
                incumbent = assess(best)
                handicap = _COST_OF_NARROWING if is_wide and field == "width" and value < best.width else 0.0
                if not assess(candidate).clearly_beats(incumbent, handicap):
                    break
                if not is_wide and candidate.relative_ridge < start.relative_ridge:
                    candidate = replace(candidate, by_folds=True)
                    if not assess(candidate).clearly_beats(assess(replace(best, by_folds=True))):
                        break
                best = candidate
            if best != before:
                break
    return best
