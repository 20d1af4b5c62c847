"""A test set's labels against a model's, counted a block at a time, and with any training rows set apart."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from tailmargin.checks import Array
from tailmargin.model.model import Model
from tailmargin.new_data.batch import Scored
from tailmargin.report.ranking import Rankings

_FALSE_ALARMS = 0.002  # the chance of finding training rows in a test set that has none
_MOST_KEYS = 20_000  # of a class, which are a random sample of its different rows


@dataclass(frozen=True)
class Overlap:
    """The `count` of a test set's training rows, which is an estimate if new rows may pass for such.

    All that pass are `set_apart`, and the model has this `accuracy` on them. None are if it cannot tell which they are.
    """

    count: int
    set_apart: int
    accuracy: float


class Tally:
    """Counts (c + 1, c) by the true and the predicted class. The last row is for classes that the `model` lacks."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.of_all = np.zeros((len(model.classes_) + 1, len(model.classes_)), dtype=np.int64)
        self.rankings = Rankings(len(model.classes_))
        self._of_passing = np.zeros_like(self.of_all)
        self._keys: dict[int, Array] = defaultdict(lambda: np.empty(0, dtype=np.uint64))

    def add(self, labels: Array, rows: Scored) -> None:
        """Count the `rows`, whose `labels` (n,) are -1 for a class that the model lacks."""
        model = self._model
        predictions = model.decisions(rows).argmax(axis=1)
        np.add.at(self.of_all, (labels, predictions), 1)
        passing = np.zeros(len(labels), dtype=bool)
        if model.training_rows is not None and len(labels):
            keys = model.training_rows.keys_of(rows.features, model.reader, model.scorer)
            passing = model.training_rows.passes(keys)
            np.add.at(self._of_passing, (labels, predictions), passing)
            for label in np.unique(labels).tolist():
                self._keys[label] = np.union1d(self._keys[label], keys[labels == label])[:_MOST_KEYS]
        self.rankings.add(labels, model.probabilities_of(rows.scores), passing)

    def of_new_rows(self) -> tuple[Array, Overlap | None]:
        """Return the counts without any training rows, and what was set apart. The `rankings` lose those too.

        The new rows that go with those are chosen by a hash, so the others remain a fair sample.
        """
        known = self._model.training_rows
        if known is None or not self._keys:
            return self.of_all, None
        chances = np.append(known.chances, known.chances.mean())
        if not self._too_many_pass(chances):
            return self.of_all, None
        new = self.of_all - self._of_passing
        total = int(self.of_all.sum())
        held = total - (new.sum(axis=1) / (1 - chances).clip(1e-3)).sum()
        count = int(np.clip(round(held / known.held_share), 1, total))
        if known.held_share < 1:
            return self.of_all, Overlap(count, 0, np.nan)
        self.rankings.set_training_rows_apart()
        set_apart = int(self._of_passing.sum())
        return new, Overlap(count, set_apart, float(np.trace(self._of_passing) / set_apart))

    def _too_many_pass(self, chances: Array) -> bool:
        """Return whether more different rows pass for training rows than `chances` explain, in all or in any class."""
        known = self._model.training_rows
        assert known is not None
        sizes = np.array([len(keys) for keys in self._keys.values()])
        passing = np.array([known.passes(keys).sum() for keys in self._keys.values()])
        # How often rows coincide is only an estimate, and they may do so even though no two examples did.
        doubt = np.append(known.coinciding, known.coinciding.max()) + known.held_share / len(known.keys)
        chances = np.minimum(chances + known.held_share * doubt, 1)[list(self._keys)]
        in_all = bdtrc(passing.sum() - 1, sizes.sum(), np.average(chances, weights=sizes))
        in_a_class = len(sizes) * bdtrc(passing - 1, sizes, chances).min()
        return bool(min(in_all, in_a_class) < _FALSE_ALARMS / 2)
