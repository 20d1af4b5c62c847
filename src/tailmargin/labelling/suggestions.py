"""The unlabelled rows whose labels would help most, for `suggest_labels` and `tailmargin suggest`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.auto.encoding import Encoded, frozen_reader
from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import EncoderChoice, FitOptions
from tailmargin.auto.pool import Pool
from tailmargin.auto.weighting import Part, side_by_side
from tailmargin.checks import Array
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples, row_count
from tailmargin.examples.origin import Header
from tailmargin.examples.texts import Texts
from tailmargin.exceptions import InputError
from tailmargin.flaws.strays import find_strays
from tailmargin.geometry.scaling import Scaling, candidate_scalings
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.margin.task import Progress
from tailmargin.model.model import Model
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.matrix import MatrixReader
from tailmargin.model.readers.table import TableReader
from tailmargin.tables.combined import Combined
from tailmargin.tables.table import Table
from tailmargin.terminal import working
from tailmargin.unlabelled.herding import herd, labelling_weights
from tailmargin.unlabelled.population import Population
from tailmargin.unlabelled.sample import new_rows, stacked

_MOST_CONSIDERED = 30_000
_LIKELIEST = 3
_JUDGED_ROWS = 2000  # of the pool, on which the model's error is estimated
# Shares of the error of guessing. Below the first the classes lie apart, and above the second uncertainty is no guide.
_OVERLAP = (0.3, 0.6)


@dataclass(frozen=True, eq=False)
class Suggestions:
    """The `positions` (b,) in the pool, best first, and each one's `likeliest` labels (b, k), where k may be 0."""

    positions: Array
    likeliest: Array


@dataclass(frozen=True, eq=False)
class Points:
    """The `values` (n, d) of several sets of rows, one after another. The `reader` is their encoder's, if any."""

    values: Any
    reader: Reader
    is_table: bool = False

    @classmethod
    def of(cls, sets: Sequence[Any], scale: bool | str, encoder: EncoderChoice) -> "Points":
        """Return the points of these `sets`, which are all tables, sparse matrices, texts, images or `Combined`."""
        first = sets[0]
        if isinstance(first, Texts | Images):
            reader = frozen_reader(first, Header(), encoder)
            return cls(stacked(*(reader.features(each) for each in sets)), reader)
        if isinstance(first, Combined):
            values = _combined_values(sets, scale, encoder)
            return cls(values, MatrixReader(values.shape[1]))
        if sparse.issparse(first):
            values = stacked(*sets)
            scaling, has_indicators = candidate_scalings(values, scale, np.zeros(0))[0], False
        else:
            values, scaling, has_indicators = _table_values(sets, scale)
        return cls(scaling.apply(values), MatrixReader(values.shape[1]), Pool(values, has_indicators).is_table(scaling))


def check_budget(name: str, budget: int, rows: int) -> None:
    """Refuse a budget that a pool of so many `rows` cannot fill."""
    if not rows:
        raise InputError("The pool is empty. Give it the rows that have no label yet.")
    if budget > rows:
        raise InputError(f"{name} is {budget:,}, and the pool has only {rows:,} rows. Ask for at most that many.")


def suggest(seen: Any, labelled: Examples | None, pool: Any, budget: int, options: FitOptions) -> Suggestions:
    """Return `budget` rows of the `pool`, or fewer if the others equal those or a row that was `seen`.

    `seen` are the inputs that a person has looked at, or None, and the origin of the `labelled` examples leads into
    them. They are of one kind with the pool, as `Points.of` takes them. Of a large pool, only a random sample is read,
    which is another one once more rows have been seen.
    """
    seen_count = 0 if seen is None else row_count(seen)
    considered = np.arange(row_count(pool))
    if len(considered) > (most := max(_MOST_CONSIDERED, 2 * budget)):
        considered = np.sort(np.random.default_rng([options.seed, seen_count]).permutation(considered)[:most])
        pool = pool[considered]
    with working("Choosing rows to label") as progress:
        points = Points.of([pool] if seen is None else [seen, pool], options.scale or False, options.encoder)
        seen_points = points.values[:seen_count]
        free = new_rows(seen_points, points.values[seen_count:])
        candidates = points.values[seen_count + free]

        model = _model(seen, labelled, points, options, progress) if len(free) else None
        count = min(budget, len(free))
        rng = np.random.default_rng([options.seed, seen_count, 1])
        weights, drawn = np.ones(len(free)), 0
        if model is not None:
            weights = _weights(model, candidates, progress)
            overlap = _overlap(model, candidates, points.is_table, rng)
            # Where classes overlap, the uncertain rows are those that no label settles, and they mislead the offsets.
            # Rows that cover an embedding evenly still beat random ones, while those that cover a table do not.
            if points.is_table:
                drawn = round(overlap * count)
            else:
                weights = (1 - overlap) * weights + overlap * weights.mean()
        chosen = herd(seen_points, candidates, weights, count - drawn, options.seed, progress)
        chosen = np.r_[chosen, rng.permutation(np.setdiff1d(np.arange(len(free)), chosen))[:drawn]]
    likeliest = np.empty((len(chosen), 0)) if model is None else _likeliest(model, candidates[chosen])
    return Suggestions(considered[free[chosen]], likeliest)


def _model(
    seen: Any, labelled: Examples | None, points: Points, options: FitOptions, progress: Progress
) -> Model | None:
    """Return the model of the `labelled` rows, or None if they have fewer than two classes."""
    if labelled is None or len(labelled.classes) < 2:
        return None
    rows = labelled.origin.rows
    encoded = Encoded(points.reader, points.values[rows])
    examples = replace(labelled, inputs=seen[rows] if isinstance(seen, Texts) else encoded.values)
    if find_strays(examples.classes, examples.counts, options.objective).mask.any():
        options = replace(options, objective="minimax")  # a class that was just found has one label, and needs more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about a model that is not kept
        return fit_model(examples, options, progress, encoded=encoded).model


def _weights(model: Model, features: Any, progress: Progress) -> Array:
    """Return how much a label near each of the rows with these `features` (n, d) is worth, (n,)."""
    progress("scoring the unlabelled rows")
    assert model.held_out_ is not None
    counts = np.bincount(model.held_out_.labels)
    blocks = (model.probabilities_of(rows.scores) for rows in model.score_features(features))
    return np.concatenate([labelling_weights(block, counts) for block in blocks])


def _overlap(model: Model, features: Any, is_table: bool, rng: np.random.Generator) -> float:
    """Return how much the classes overlap, from 0 to 1, by the error to expect on rows with these `features` (n, d)."""
    record = model.held_out_
    assert record is not None and isinstance(model.errors, EstimatedErrors) and model.scorer.temperature is not None
    if record.held_out.uninformative:
        return 0.0
    rows = features.shape[0]
    scores = model.scorer(features[rng.permutation(rows)[:_JUDGED_ROWS]])
    held_out = record.scores - model.scorer.offsets
    population = Population(held_out, record.labels, scores, rows, model.scorer.temperature, is_table)
    error_of_guessing = 1 - 1 / len(model.classes_)
    return float(np.interp(population.errors(model.errors).balanced_error / error_of_guessing, _OVERLAP, (0, 1)))


def _likeliest(model: Model, features: Any) -> Array:
    return model.classes_[np.argsort(-model.scorer(features), axis=1)[:, :_LIKELIEST]]


def _table_values(
    tables: Sequence[Table], scale: bool | str, may_have_none: bool = False
) -> tuple[Array, Scaling, bool]:
    """Return the tables' features (n, d), their scaling, and whether any are indicators.

    The longest table decides the columns' kinds.
    """
    reader = TableReader.learn(max(tables, key=len), may_have_none=may_have_none)
    if not reader.feature_count:
        return np.empty((sum(map(len, tables)), 0)), Scaling.none(0), False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about new categories, and a matrix whose columns are matched by position
        values = stacked(*map(reader.features, tables))
    return values, reader.plain_scaling(values, scale), reader.has_indicators


def _combined_values(sets: Sequence[Combined], scale: bool | str, encoder: EncoderChoice) -> Array:
    """Return the features (n, d) of each encoded column and of the other columns, with equal shares."""
    reader = frozen_reader(sets[0], Header(), encoder)
    columns = zip(*(each.encoded.values() for each in sets))
    parts = [Part.of_embedding(stacked(*(reader.features(raw) for raw in column)), scale) for column in columns]
    others, of_others, _ = _table_values([each.others for each in sets], scale, may_have_none=True)
    if others.shape[1]:
        parts.append(Part.of(others, of_others, is_table=True))
    values, scaling = side_by_side(parts, np.full(len(parts), 1 / len(parts)))
    return scaling.apply(values)
