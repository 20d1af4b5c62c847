"""A model's graph, after it has been run beside the model."""

import json
import warnings
from dataclasses import dataclass

import numpy as np
import onnxruntime
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.exceptions import InputError
from tailmargin.model.export.graph import Graph, Input
from tailmargin.model.export.scores import add_outputs, exported_classes
from tailmargin.model.export.tables import Front, is_matrix, matrix_front, table_front
from tailmargin.model.model import Model
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.readers.pixels import PixelReader
from tailmargin.new_data.batch import Scored

TOLERANCE = 1e-3  # of a probability
_TRIAL_ROWS = 200
_NOISE = 0.3  # of a feature's spread, which is added to the points that a graph is tried on
_FAR = 100  # A centre so many spreads from 0 leaves single precision too coarse.


@dataclass(frozen=True, eq=False)
class Exported:
    """The `content` of an ONNX file with these `inputs`. On `trials` rows it was within `difference` of the model.

    That is None if there are no probabilities, and only the labels were compared.
    """

    content: bytes
    inputs: list[Input]
    trials: int
    difference: float | None


def exported(model: Model, assumed_shares: str) -> Exported:
    """Return the `model`'s graph, or raise if that answers otherwise. Its metadata has the `assumed_shares`."""
    graph = Graph()
    with warnings.catch_warnings(action="ignore"):  # about the gaps and unknown categories of the made-up rows
        front = _front(graph, model)
    add_outputs(model, front.features)
    classes = exported_classes(model)[0]
    content = graph.to_bytes({"classes": json.dumps(classes.tolist()), "probabilities": assumed_shares})

    settings = onnxruntime.SessionOptions()
    settings.log_severity_level = 4
    try:
        session = onnxruntime.InferenceSession(content, settings, ["CPUExecutionProvider"])
        labels, *probabilities = session.run(None, front.feeds)
    except Exception as error:  # onnxruntime's errors have no base of their own
        raise _unlike(f"does not run ({' '.join(str(error).split())[:200]})") from None

    rows = Scored(None, model.scorer(front.expected))
    decisions = model.decisions(rows)
    shortfalls = decisions.max(axis=1) - decisions[labels[:, None] == classes]
    if not (shortfalls <= TOLERANCE * np.ptp(decisions)).all():
        raise _unlike("gives other labels than the model")
    difference = float(np.abs(probabilities[0] - model.probabilities_of(rows.scores)).max()) if probabilities else None
    if difference is not None and not difference <= TOLERANCE:
        raise _unlike(f"gives probabilities that are off by {difference:.2g}")
    return Exported(content, graph.inputs, len(labels), difference)


def _unlike(cause: str) -> InputError:
    return InputError(f"This model's graph {cause}, so nothing was written. Serve it with tailmargin.load.")


def _front(graph: Graph, model: Model) -> Front:
    reader = model.reader
    typical = _typical_features(model)
    if isinstance(reader, EncoderReader):
        from tailmargin.model.export.encoded import encoded_front  # it brings torch

        return encoded_front(graph, reader, typical)
    columns = reader.table_columns
    if columns is not None and not is_matrix(columns):
        return table_front(graph, columns, typical)

    scaling = model.scorer.scaling
    is_far = scaling.used & (np.abs(scaling.centre) > _FAR * typical.std(axis=0)) & (np.ptp(typical, axis=0) > 0)
    has_codes = columns is not None and any(column.categories for column in columns.used)
    dtype = np.float64 if has_codes or is_far.any() else np.float32
    if columns is not None:
        return matrix_front(graph, columns, typical, dtype)
    meaning = "numbers in the order of training, with no gaps"
    if isinstance(reader, PixelReader):
        size = " by ".join(map(str, reader.size))
        meaning = f"an image in Pillow's mode {reader.mode}, resized to {size} (bicubic), divided by 255 and flattened"
    given = graph.input("features", dtype, [typical.shape[1]], meaning)
    rows: Array = typical.astype(dtype)
    return Front(given.cast(np.float64), {given.name: rows}, rows)


def _typical_features(model: Model) -> Array:
    """Return made-up features (n, d) around the points that the model knows, where its answers vary most."""
    scorer = model.scorer
    rng = np.random.default_rng(0)
    known = scorer.kernel or model.reference
    points = None if known is None else known.points
    if points is None:
        points = rng.normal(size=(_TRIAL_ROWS, scorer.feature_count)) / np.sqrt(scorer.feature_count)
    points = points[rng.integers(points.shape[0], size=_TRIAL_ROWS)]
    points = points.toarray() if sparse.issparse(points) else points
    return scorer.scaling.restored(points + _NOISE * points.std(axis=0) * rng.normal(size=points.shape))
