"""The part of the graph that goes from features to labels and probabilities, in double precision."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.geometry.scaling import Scaling
from tailmargin.margin.kernels import Kernel
from tailmargin.model.export.graph import Value
from tailmargin.model.forest import SMOOTHING, Forest
from tailmargin.model.model import Model
from tailmargin.model.scorer import Scorer
from tailmargin.new_data.bayes_rule import BayesRule

_LABEL_TYPES: dict[str, type] = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}


def add_outputs(model: Model, features: Value) -> None:
    """Give the graph of these `features` (n, d) its `label`, and its `probabilities` if the model has any."""
    graph, scorer, policy = features.graph, model.scorer, model.policy
    scores = _scores(scorer, features)
    plain = scores - scorer.offsets.astype(float) if policy.rule is None else _by_rule(policy.rule, scores)
    decisions = plain
    if policy.label_offsets is not None:
        decisions = (
            scores if policy.label_rule is None else _by_rule(policy.label_rule, scores)
        ) - policy.label_offsets

    classes, dtype = exported_classes(model)
    graph.output("label", graph.op("Gather", classes, decisions.op("ArgMax", axis=1, keepdims=0)), dtype, ())
    if temperature := scorer.temperature if policy.rule is None else 1.0:
        graph.output("probabilities", (plain / float(temperature)).op("Softmax", axis=1), np.float64, classes.shape)


def exported_classes(model: Model) -> tuple[Array, type]:
    """Return the labels (c,) as a graph holds them, and their type."""
    classes = np.array(model.classes_.tolist())
    dtype = _LABEL_TYPES.get(classes.dtype.kind, str)
    return classes.astype(dtype).astype(object if dtype is str else dtype), dtype


def _scores(scorer: Scorer, features: Value) -> Value:
    """Return the scores (n, c) before any offsets."""
    points = _scaled(scorer.scaling, features)
    if scorer.unit_length:
        points = points / _squared_norms(points).op("Sqrt").op("Max", 1e-12)
    basis = points if scorer.kernel is None else _kernel_values(scorer.kernel, points)
    scores = basis @ scorer.weights.astype(float) + scorer.bias.astype(float)
    return scores if scorer.forest is None else scores + _forest_scores(scorer.forest, points)


def _scaled(scaling: Scaling, features: Value) -> Value:
    centre = scaling.centre.astype(float)
    counted = features
    if (bounds := scaling.bounds) is not None:
        is_unheeded = features.op("Less", bounds.heeded[0]).op("Or", features.op("Greater", bounds.heeded[1]))
        counted = is_unheeded.op("Where", centre, features.op("Max", bounds.ends[0]).op("Min", bounds.ends[1]))
    return (counted - centre) / scaling.scales.astype(float)


def _squared_norms(points: Value) -> Value:
    return points.op("ReduceSumSquare", [1])


def _kernel_values(kernel: Kernel, points: Value) -> Value:
    assert kernel.width is not None
    graph = points.graph
    graph.reserve(kernel.points.dtype.itemsize * int(np.prod(kernel.points.shape)))
    stored = kernel.points.toarray() if sparse.issparse(kernel.points) else kernel.points
    origin = stored[0].astype(float)  # a nearby one avoids cancellation
    landmarks = graph.constant(stored).cast(np.float64) - origin
    points = points - origin
    inner = points @ landmarks.op("Transpose")
    squares = _squared_norms(points) + _squared_norms(landmarks).op("Transpose") - inner * 2.0
    return (squares.op("Max", 0.0) / float(-2 * kernel.width**2)).op("Exp")


def _forest_scores(forest: Forest, points: Value) -> Value:
    """Take every row down every tree, a level at a time. A leaf leads to itself."""
    graph = points.graph
    is_leaf = forest.feature < 0
    children = np.where(is_leaf[:, None], np.arange(len(is_leaf))[:, None], forest.children).astype(np.int64)

    def lookup(table: Array) -> Callable[[Value], Value]:
        constant = graph.constant(table)
        return lambda indices: constant.op("Gather", indices)

    feature_of = lookup(np.maximum(forest.feature, 0).astype(np.int64))
    threshold_of, child_of = lookup(forest.threshold.astype(float)), lookup(children.ravel())
    values = points.cast(np.float32).cast(np.float64)  # as the trees saw them
    rows = graph.op("Concat", values.op("Shape", end=1), [1], axis=0)
    nodes = graph.op("Expand", forest.roots.astype(np.int64)[None], rows)
    level = forest.roots
    while not is_leaf[level].all():
        goes_right = values.op("GatherElements", feature_of(nodes), axis=1).op("Greater", threshold_of(nodes))
        nodes = child_of(nodes + nodes + goes_right.cast(np.int64))
        level = np.unique(children[level])
    leaves = lookup(forest.leaves)(lookup(np.where(is_leaf, forest.children[:, 0], 0).astype(np.int64))(nodes))
    shares = leaves.op("ReduceMean", [1], keepdims=0).cast(np.float64)
    return (shares + SMOOTHING).op("Log") * float(forest.weight)


def _by_rule(rule: BayesRule, scores: Value) -> Value:
    z = scores - rule.centres.astype(float)
    z = z - z.op("ReduceMean", [1])
    bent = z + (z - rule.knee).op("Max", 0.0) * (rule.bend - 1)
    return bent * rule.slopes.astype(float) + (rule.intercepts + rule.log_shares)
