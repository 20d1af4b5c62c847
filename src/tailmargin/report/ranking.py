"""How well a model's probabilities rank the rows of a test set, in bounded memory."""

from dataclasses import dataclass, fields

import numpy as np

from tailmargin.checks import Array
from tailmargin.decisions.operating_points import Ranked
from tailmargin.sampling import capped

_MOST_PROBABILITIES = 2**21


@dataclass(frozen=True, eq=False)
class _Rows:
    labels: Array
    probabilities: Array
    pass_for_training: Array
    keys: Array

    def take(self, rows: Array) -> "_Rows":
        return _Rows(*(each[rows] for each in vars(self).values()))


class Rankings:
    """The probabilities of a test set of so many `classes`, and of rows of no class, which have the label -1.

    Beyond two million, each large class is sampled: a row draws a key, and stays while that is below its class's rate.
    """

    def __init__(self, classes: int) -> None:
        self._parts: list[_Rows] = []
        self._rates = np.ones(classes + 1)
        self._most_rows = _MOST_PROBABILITIES // classes
        self._rng = np.random.default_rng(0)

    def add(self, labels: Array, probabilities: Array, pass_for_training: Array) -> None:
        labels = labels % len(self._rates)
        rows = _Rows(labels, probabilities, pass_for_training, self._rng.random(len(labels)))
        self._parts.append(rows.take(rows.keys < self._rates[labels]))
        if sum(len(part.keys) for part in self._parts) > self._most_rows:
            rows = self._joined()
            counts = np.bincount(rows.labels, minlength=len(self._rates))
            self._rates *= np.where(counts, capped(counts, self._most_rows // 2, least=5) / np.maximum(counts, 1), 1)
            self._parts = [rows.take(rows.keys < self._rates[rows.labels])]

    def set_training_rows_apart(self) -> None:
        self._parts = [part.take(~part.pass_for_training) for part in self._parts]

    def of_class(self, index: int) -> Ranked | None:
        """Return the rows by their probability of one class, or None unless some are of it and some are not."""
        rows = self._joined()
        is_member = rows.labels == index
        if is_member.all() or not is_member.any():
            return None
        weights = 1 / self._rates[rows.labels]
        sizes = is_member.sum(), weights[~is_member].sum() ** 2 / (weights[~is_member] ** 2).sum()
        return Ranked(rows.probabilities[:, index], is_member, weights / weights.sum(), sizes)

    def areas(self) -> dict[str, Array]:
        """Return each class's average precision and its area under the ROC curve, (c,). NaN stands for none."""
        from sklearn.metrics import average_precision_score, roc_auc_score  # scikit-learn takes a second to import

        measures = {"average_precision": average_precision_score, "roc_auc": roc_auc_score}
        areas = {name: np.full(len(self._rates) - 1, np.nan) for name in measures}
        for index in range(len(self._rates) - 1):
            if (ranked := self.of_class(index)) is not None:
                for name, measure in measures.items():
                    areas[name][index] = measure(ranked.is_member, ranked.probabilities, sample_weight=ranked.weights)
        return areas

    def _joined(self) -> _Rows:
        if len(self._parts) > 1:
            columns = ([getattr(part, each.name) for part in self._parts] for each in fields(_Rows))
            self._parts = [_Rows(*map(np.concatenate, columns))]
        return self._parts[0]
