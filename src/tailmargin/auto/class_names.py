"""A class's name as one more example of it, where the examples are texts.

The names are trained on, but never held out: only the user's own examples are evidence.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from tailmargin.auto.tuner import Tuner
from tailmargin.checks import Array
from tailmargin.encoders.devices import default_devices
from tailmargin.examples.texts import Texts
from tailmargin.geometry.scaling import Scaling
from tailmargin.held_out.assessment import Assessment
from tailmargin.linalg import product
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.sampling import class_means
from tailmargin.unlabelled.cross_validation import Anchors

_SMALL_CLASS = 20  # if every class has more examples than this, one more is not worth a second solve
# Both are in standard errors.
_LEAST_RESEMBLANCE = 1.65  # by which examples must be nearer to their own class's name than chance would put them
_LEAST_GAIN = -3.0


@dataclass(frozen=True, eq=False)
class NamedKernel:
    """The `tuner` whose best trial is the model's kernel, and its `assessment` on the user's examples alone.

    It was trained on the `names` too, unless they are None.
    """

    tuner: Tuner
    assessment: Assessment
    names: Anchors | None = None


def as_words(name: object) -> str:
    """Return a label such as "card_arrival" or "CardArrival" as "card arrival". One that is no text has no words."""
    if not isinstance(name, str):
        return ""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced)).lower()


def worded_classes(classes: Array) -> Array:
    """Return the indices of the `classes` (c,) whose names are words, as "LABEL_1" and "B" are not, if most are."""
    letters = [re.sub(r"[\d ]", "", as_words(name)) for name in classes.tolist()]
    repeats = Counter(letters)
    worded = np.flatnonzero([len(each) > 1 and repeats[each] == 1 for each in letters])
    return worded if 2 * len(worded) > len(classes) else worded[:0]


def encoded_names(tuner: Tuner, classes: Array, reader: Reader, scaling: Scaling) -> Anchors | None:
    """Return the names of the tuner's `classes` (c,) as examples, or None if the model has no use for them."""
    if type(reader) is not EncoderReader or reader.noun != "texts":
        return None
    labels = worded_classes(classes)
    if not len(labels) or np.bincount(tuner.labels).min() > _SMALL_CLASS:
        return None
    texts = Texts(np.array([as_words(name) for name in classes[labels].tolist()], dtype=object))
    return Anchors(scaling.apply(reader.encoder.features(texts, default_devices(), cached=False)), labels)


def with_names(without: NamedKernel, names: Anchors | None) -> NamedKernel:
    """Return a tuned kernel trained on the `names` too, or as it is if the examples speak against them."""
    tuner = without.tuner
    if names is None or _resemblance(tuner.points, tuner.labels, names) < _LEAST_RESEMBLANCE:
        return without

    extended = tuner.with_more_rows(names.points, names.labels)
    held_out = without.assessment.held_out
    positions = np.searchsorted(extended.rows, extended.first_copies[held_out.rows])
    scores = extended.best.assessment.held_out.scores[positions]
    assessment = replace(without.assessment, held_out=held_out.with_scores(scores))
    if not held_out.uninformative and assessment.gain_over(without.assessment) < _LEAST_GAIN:
        return without
    return NamedKernel(extended, assessment, names)


def _resemblance(points: Array, labels: Array, names: Anchors) -> float:
    """Return by how many standard errors each class's `points` (N, d) resemble its own name more than the others.

    No example's scores against the names depend on its label, so this holds even with one example of each class.
    """
    means = class_means(points, labels)[names.labels]
    similarities = product(means - means.mean(axis=0), (names.points - names.points.mean(axis=0)).T)
    count = len(similarities)
    own_ranks = np.diag(rankdata(similarities, axis=1))
    return float((own_ranks.mean() - (count + 1) / 2) / np.sqrt((count**2 - 1) / 12 / count))
