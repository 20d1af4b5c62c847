"""The errors and warnings that users are meant to see."""

import warnings
from collections import Counter

# Oddities that are counted while data is read a part at a time, and warned of once at the end. Each key completes a
# sentence that starts with its count.
Notes = Counter[str]


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, so commands print it without a traceback.

    Examples
    --------
    >>> import tailmargin as tm
    >>> try:
    ...     tm.Mixture(counts=[5, 50], signals=[0.5, 0.5, 0.5])
    ... except tm.InputError as error:
    ...     print(error)
    signals has 3 entries and counts has 2. Give one for each class.
    """


class NotSeparableError(InputError):
    """No predictor meets the margin constraints. A ridge above 0 gives any data a solution.

    Attributes
    ----------
    twins : pair of int, or None
        The positions of two equal examples with different labels, if such were found.

    Examples
    --------
    >>> import tailmargin as tm
    >>> try:
    ...     tm.solve_margin(K=[[1, 1], [1, 1]], y=[0, 1])
    ... except tm.NotSeparableError as error:
    ...     print(error.twins)
    (0, 1)
    """

    twins: tuple[int, int] | None = None


class TooLargeError(InputError):
    """The work would not fit in memory."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance.

    Examples
    --------
    This filter turns the warning into an error.

    >>> import warnings
    >>> import tailmargin as tm
    >>> warnings.simplefilter("error", tm.ConvergenceWarning)
    """


def not_separable(cause: str) -> NotSeparableError:
    return NotSeparableError(
        f"The training data cannot be separated: {cause}. "
        "Set ridge above 0 (backbone.ridge=0.1 on the command line) to allow margin violations."
    )


def warn_of(notes: Notes) -> None:
    for note, count in notes.items():
        if count:
            warnings.warn(f"{count:,} {note}.", stacklevel=3)
