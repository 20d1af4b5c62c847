"""What both estimators do with their `priors`, `max_errors`, `confidence` and `costs`."""

from typing import Any

from tailmargin.decisions.bounds import check_sizes
from tailmargin.decisions.requirement import Requirement
from tailmargin.examples.labelled import Examples
from tailmargin.new_data.priors import shares_of
from tailmargin.spelling import ARGUMENTS


def checked_requirement(estimator: Any, examples: Examples) -> Requirement:
    """Return an `estimator`'s requirement. What the `examples` plainly rule out is refused now, before a long fit."""
    shares_of(estimator.priors, examples.classes, examples.counts)
    requirement = Requirement.of(estimator.max_errors, estimator.confidence, estimator.costs, examples.classes)
    check_sizes(requirement, examples.counts, examples.classes, ARGUMENTS)
    return requirement
