"""The features that scikit-learn's models are given where they are peers."""

import numpy as np
from imblearn.pipeline import make_pipeline
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from measurements.problems.sources import Rows


def preparation(X: Rows) -> list[tuple[str, BaseEstimator]]:
    """Return the steps of a pipeline that give the training rows `X` features with a mean squared norm of 1.

    A table's gaps are filled, its numbers standardised and its categories one-hot encoded.
    """
    prepare = StandardScaler(with_std=False)
    if not isinstance(X, np.ndarray):
        numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
        words = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        prepare = make_column_transformer((numbers, make_column_selector(dtype_include="number")), remainder=words)
    unit = np.sqrt(prepare.fit_transform(X).var(axis=0).sum())
    return [("prepare", prepare), ("unit", FunctionTransformer(lambda Z: Z / unit))]
