"""The errors and warnings that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, so commands print it without a traceback."""


class NotSeparableError(InputError):
    """No predictor meets the margin constraints. `twins` are two equal examples with different labels, if found."""

    twins: tuple[int, int] | None = None


class TooLargeError(InputError):
    """The work would not fit in memory."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance."""


def not_separable(cause: str) -> NotSeparableError:
    return NotSeparableError(
        f"The training data cannot be separated: {cause}. "
        "Set ridge above 0 (backbone.ridge=0.1 on the command line) to allow margin violations."
    )
