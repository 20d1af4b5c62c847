"""What a fit warns of once it has seen the held-out scores or the features."""

import warnings
from typing import Any

from tailmargin.checks import Array
from tailmargin.data.interpolation import interpolated_classes
from tailmargin.data.scaling import mixed_units
from tailmargin.spelling import quoted


def warn_of_mixed_units(points: Any) -> None:
    if cause := mixed_units(points):
        warnings.warn(f"{cause} Set scale=True, unless that is intended.", stacklevel=3)


def warn_of_interpolation(points: Any, labels: Array, names: Array) -> None:
    interpolated = interpolated_classes(points, labels)
    if len(interpolated):
        warnings.warn(
            f"Many rows of {quoted(names[interpolated])} lie on lines between others, as SMOTE makes them. Their "
            "estimated errors are then far too low. Fit on the original rows.",
            stacklevel=3,
        )


def warn_of_suggested_rows() -> None:
    warnings.warn(
        "Suggested rows are harder than most, so the estimated errors may be several times too high. "
        "To know them, test the model on a random sample.",
        stacklevel=3,
    )
