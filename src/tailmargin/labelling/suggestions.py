"""The unlabelled rows whose labels would help most, for `suggest_labels` and `tailmargin suggest`."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailmargin.auto.encoding import EncoderChoice, texts_of
from tailmargin.auto.examples import Examples
from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.auto.reading import row_count
from tailmargin.checks import Array
from tailmargin.data.origin import Origin
from tailmargin.data.strays import find_strays
from tailmargin.data.targets import Targets
from tailmargin.data.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.held_out.calibration import probabilities
from tailmargin.labelling.points import Points
from tailmargin.margin.task import Progress
from tailmargin.model.model import Model
from tailmargin.terminal import working
from tailmargin.unlabelled.herding import herd, labelling_weights
from tailmargin.unlabelled.sample import new_rows

_MOST_CONSIDERED = 30_000
_LIKELIEST = 3


@dataclass(frozen=True, eq=False)
class Seen:
    """The `inputs` that a person has looked at. Those at the positions `labelled` have the `targets`."""

    inputs: Any
    labelled: Array
    targets: Targets | None


@dataclass(frozen=True, eq=False)
class Suggestions:
    """The `positions` (b,) in the pool, best first, and each one's `likeliest` labels (b, k), where k may be 0."""

    positions: Array
    likeliest: Array


def check_budget(name: str, budget: int, rows: int) -> None:
    """Refuse a budget that a pool of so many `rows` cannot fill."""
    if not rows:
        raise InputError("The pool is empty. Give it the rows that have no label yet.")
    if budget > rows:
        raise InputError(f"{name} is {budget:,}, and the pool has only {rows:,} rows. Ask for at most that many.")


def suggest(seen: Seen | None, pool: Any, budget: int, options: FitOptions, encoder: EncoderChoice) -> Suggestions:
    """Return `budget` rows of the `pool`, or fewer if the others equal those or a row that was `seen`.

    The pool and the inputs that were seen are of one kind, as `Points.of` takes them. Of a large pool, only a random
    sample is read, which is another one once more rows have been seen.
    """
    seen_count = 0 if seen is None else row_count(seen.inputs)
    considered = np.arange(row_count(pool))
    if len(considered) > (most := max(_MOST_CONSIDERED, 2 * budget)):
        considered = np.sort(np.random.default_rng([options.seed, seen_count]).permutation(considered)[:most])
        pool = pool[considered]
    with working("Choosing rows to label") as progress:
        points = Points.of([pool] if seen is None else [seen.inputs, pool], options.scale or False, encoder)
        seen_points = points.values[:seen_count]
        free = new_rows(seen_points, points.values[seen_count:])
        candidates = points.values[seen_count + free]

        model = _model(seen, points, options, progress) if len(free) else None
        weights = np.ones(len(free)) if model is None else _weights(model, candidates, progress)
        chosen = herd(seen_points, candidates, weights, min(budget, len(free)), options.seed, progress)
    likeliest = np.empty((len(chosen), 0)) if model is None else _likeliest(model, candidates[chosen])
    return Suggestions(considered[free[chosen]], likeliest)


def _model(seen: Seen | None, points: Points, options: FitOptions, progress: Progress) -> Model | None:
    """Return the model of the labelled rows, or None if they have fewer than two classes."""
    if seen is None or seen.targets is None or len(seen.targets.classes) < 2:
        return None
    examples = Examples(points.values[seen.labelled], points.reader, seen.targets, Origin.at(seen.labelled))
    if isinstance(seen.inputs, Texts):
        examples = replace(examples, texts=texts_of(seen.inputs[seen.labelled]))
    if find_strays(seen.targets.classes, np.bincount(seen.targets.labels), options.objective).mask.any():
        options = replace(options, objective="minimax")  # a class that was just found has one label, and needs more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about a model that is not kept
        return fit_model(examples, options, progress).model


def _weights(model: Model, features: Any, progress: Progress) -> Array:
    """Return how much a label near each of the rows with these `features` (n, d) is worth, (n,)."""
    progress("scoring the unlabelled rows")
    assert model.held_out_ is not None
    counts = np.bincount(model.held_out_.labels)
    temperature = model.temperature()
    blocks = (probabilities(rows.scores, temperature) for rows in model.score_features(features))
    return np.concatenate([labelling_weights(block, counts) for block in blocks])


def _likeliest(model: Model, features: Any) -> Array:
    return model.classes_[np.argsort(-model.scorer(features), axis=1)[:, :_LIKELIEST]]
