"""The held-out scores of a margin classifier."""

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.flaws.grouping import merge_groups_with_copies
from tailmargin.flaws.repeats import distinct_rows
from tailmargin.geometry.scaling import is_wide
from tailmargin.held_out.folds import group_folds, held_out_from_folds
from tailmargin.held_out.full_size import restore_full_size
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.problems import MarginProblem
from tailmargin.margin.space import Space


def needs_folds(space: Space, ridge: float, tabular: bool = False) -> bool:
    """Return whether the cavity method would flatter the rare examples of this `space`, under this `ridge`.

    With an RBF kernel and a small ridge, in few dimensions or on `tabular` data, the rows around a rare example are
    tight only because of it. The cavity method keeps them so.
    """
    return space.width is not None and not is_wide(space.points, tabular) and ridge < space.variance


def held_out_scores(
    problem: MarginProblem,
    fit: MarginFit,
    adjustment: Adjustment,
    rho: float,
    first_copies: Array | None = None,
    groups: Array | None = None,
    seed: int = 0,
    by_folds: bool = False,
) -> HeldOutScores:
    """Return the held-out scores of the `fit` that solves `problem` for this `adjustment` and `rho`.

    They are leave-one-out scores from the fit alone, restored to the classes' full size. Five folds are solved if asked
    `by_folds`, if rows come in `groups` (N,), or if the problem is too large for that. `first_copies` (N,) has each
    row's first copy; copies leave together, and count once.
    """
    labels = problem.labels
    if first_copies is None:
        first_copies = np.arange(len(labels))
    rows = distinct_rows(first_copies)

    if groups is None and not by_folds and problem.can_leave_one_out(fit):
        scores = problem.leave_one_out(fit, adjustment.temperatures, rho, first_copies)
        if len(rows) < len(labels):
            scores = scores[rows]
        sizes = np.bincount(labels[rows])
        restore_full_size(scores, labels[rows], *problem.targets_and_leverages(fit, rho, sizes))
        return HeldOutScores(scores, labels[rows], rows, sizes, at_full_size=True)

    groups = merge_groups_with_copies(first_copies if groups is None else groups, first_copies)
    folds = group_folds(labels, groups, seed)
    if folds.max() < 0:  # no class can spare an example, so the training scores stand in and count for nothing
        return HeldOutScores(problem.scores(fit)[rows], labels[rows], rows, np.ones(labels.max() + 1))
    return held_out_from_folds(problem.by_folds(folds, adjustment, rho), labels, folds, groups, rows)
