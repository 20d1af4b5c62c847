"""The prediction on real data: the paper's calculation with the measured kernel in place of the expected one."""

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.margin.cavity import cavity_scores
from tailmargin.margin.repeats import distinct
from tailmargin.margin.solver import MarginFit
from tailmargin.theory.estimate import HeldOut


def leave_one_out(
    K: Array, labels: Array, fit: MarginFit, adjustment: Adjustment, rho: float, ridge: float, first: Array
) -> HeldOut:
    """`fit` solves the margin problem on `K`. Copies of a row, which `first` marks, count as one example."""
    scores, kept = cavity_scores(K, labels, fit, adjustment.temperatures, rho, ridge, first), distinct(first)
    return HeldOut(scores[kept], labels[kept])
