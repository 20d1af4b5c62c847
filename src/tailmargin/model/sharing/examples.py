"""The steps that take a model's examples out: of its table's columns, its kernel, its record and its reference."""

from dataclasses import replace
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.geometry.microaggregation import FEWEST_SHARING, Clusters, secret_generator
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.model.scorer import Scorer
from tailmargin.model.sharing.landmarks import Imitation, Sample
from tailmargin.model.sharing.parts import Parts
from tailmargin.new_data.reference import Reference
from tailmargin.new_data.summarising import clusters_of, summarised
from tailmargin.sampling import capped_sample, class_means
from tailmargin.threads import one_thread
from tailmargin.unlabelled.sample import new_rows

_MOST_OTHER_ROWS = 4000


@one_thread()
def without_examples(parts: Parts, matrix: Array | None = None) -> Parts:
    """Return parts that hold no training row, no row's place and no cell that few rows share.

    `matrix` is the kernel matrix of the scorer's points, which saves time if it is at hand.
    """
    if parts.reader.table_columns is not None:
        from tailmargin.model.sharing.table import without_rare_cells  # it brings pandas

        parts = without_rare_cells(parts)
    record = parts.held_out_
    scorer = parts.scorer
    rows = [_as_used(each, scorer) for each in parts.rows[:1]]
    rng = secret_generator(next(iter(rows), scorer.weights if record is None else record.scores))
    if record is None:
        return parts if scorer.kernel is None else _on_landmarks(parts, [], rng, matrix)

    reference = parts.reference or Reference(np.arange(len(record.labels)))
    as_used = replace(reference, points=None if reference.points is None else rows[0])
    clusters = clusters_of(record, as_used, rng)
    if scorer.kernel is not None:
        labelled = Sample(as_used.points, record.labels[reference.positions], clusters)
        parts = _on_landmarks(parts, [] if reference.points is None else [labelled], rng, matrix)
    assert parts.held_out_ is not None
    origin = scorer.for_novelty(np.zeros((1, scorer.feature_count)))
    width = len(parts.reader.needed_columns) if parts.reader.noun == "rows" else scorer.feature_count
    record, reference = summarised(parts.held_out_, reference, clusters, origin, width, rng)
    return replace(parts, held_out_=record, reference=None if parts.reference is None else reference)


def _as_used(points: Any, scorer: Scorer) -> Any:
    """Return a reference's `points` (n, d) as the kernel sees them, without the features that are only watched."""
    return points if scorer.scaling.watched_scales is None else points * scorer.scaling.used


def _on_landmarks(parts: Parts, labelled: list[Sample], rng: np.random.Generator, matrix: Array | None) -> Parts:
    """Return the parts with an imitation of the RBF machine, and with held-out scores and errors that allow for it."""
    record = parts.held_out_
    has_every_example = bool(labelled) and record is not None and len(labelled[0].labels) == len(record.labels)
    others = _other_rows(parts.scorer, labelled, rng) if has_every_example or not labelled else []
    imitation = Imitation(parts.scorer, [*labelled, *others], rng, matrix)
    parts = replace(parts, scorer=imitation.scorer())
    if not labelled or record is None or parts.reference is None or not isinstance(parts.errors, EstimatedErrors):
        return parts

    changes = imitation.changes()
    scores = record.scores + class_means(changes, labelled[0].labels)[record.labels]
    scores[parts.reference.positions] = record.scores[parts.reference.positions] + changes
    changed = replace(record, scores=scores.astype(np.float32))
    before, after = (estimate_errors(each.held_out, parts.scorer.offsets) for each in (record, changed))
    errors = parts.errors
    class_error = np.clip(errors.class_error + after.class_error - before.class_error, 0, 1)
    if after.balanced_error > before.balanced_error:  # an imitation that seems to gain owes that to chance
        errors = errors.moved_to(class_error, after.confusion)
    return replace(parts, errors=errors, held_out_=changed)


def _other_rows(scorer: Scorer, labelled: list[Sample], rng: np.random.Generator) -> list[Sample]:
    """Return a sample of the kernel's points that are not `labelled`, such as a pool's, by their likeliest classes."""
    assert scorer.kernel is not None
    points = scorer.kernel.points
    known = labelled[0].points if labelled else points[:0]
    points = points[new_rows(known, points)] if points.shape[0] > known.shape[0] else points[:0]
    if not points.shape[0]:
        return []
    labels = (scorer.kernel.scores(points, scorer.weights) + scorer.bias - scorer.offsets).argmax(axis=1)
    rows = capped_sample(labels, _MOST_OTHER_ROWS, FEWEST_SHARING)
    return [Sample(points[rows], labels[rows], Clusters.of(points[rows], labels[rows], np.arange(len(rows)), rng))]
