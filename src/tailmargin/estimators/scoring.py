"""The worst-class error as a scorer, for scikit-learn's searches."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import make_scorer, recall_score


def worst_class_error_of(y_true: ArrayLike, y_pred: ArrayLike) -> float:
    """Return the largest error of any class in `y_true`."""
    return float(1 - recall_score(y_true, y_pred, labels=np.unique(y_true), average=None).min())


# For `scoring=`. Scikit-learn maximises, so it gives the error with a minus sign.
worst_class_error = make_scorer(worst_class_error_of, greater_is_better=False)
