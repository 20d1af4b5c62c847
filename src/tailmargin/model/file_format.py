"""The arrays that a model's file holds of each of its parts. The manual's page on files lists them.

The file is an `.npz` archive with no pickle. A part that is not arrays is JSON, in an array of bytes. Each `read_`
function raises `KeyError`, `TypeError` or `ValueError` if its arrays are damaged.
"""

import json
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.checks import Array
from tailmargin.decisions.policy import Policy
from tailmargin.decisions.requirement import Requirement
from tailmargin.errors import Errors
from tailmargin.exceptions import InputError
from tailmargin.files import strict
from tailmargin.geometry.bounds import Bounds
from tailmargin.geometry.scaling import WIDE, Scaling
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.record import HeldOutRecord
from tailmargin.margin.kernels import Kernel
from tailmargin.model.forest import Forest
from tailmargin.model.readers.base import Reader
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.model.scorer import Scorer
from tailmargin.model.training_rows import TrainingRows
from tailmargin.new_data.bayes_rule import BayesRule
from tailmargin.new_data.reference import Reference, StandIns, Summary
from tailmargin.new_data.shift import Marginals
from tailmargin.runs.results import Section

FORMAT = 5
FIRST_WHOLE_FORMAT = 4  # from which a run's file is a whole model. Format 5 may lack the examples, and adds a summary.

Arrays = Mapping[str, Any]

# Each reader's module and class. They are imported on demand, since that of tables brings pandas.
_READERS = {
    "table": ("table", "TableReader"),
    "matrix": ("matrix", "MatrixReader"),
    "pixels": ("pixels", "PixelReader"),
    "encoder": ("encoded", "EncoderReader"),
    "combined": ("combined", "CombinedReader"),
}
FINE_TUNED = "fine_tuned."


def check_pickle_version(version: int) -> None:
    """Refuse a pickle of these arrays that a later release wrote."""
    if version > FORMAT:
        raise InputError(
            f"This pickle has format version {version}, and this release reads up to {FORMAT}. Upgrade tailmargin."
        )


def json_array(content: Any) -> np.bytes_:
    return np.bytes_(json.dumps(strict(content), allow_nan=False))


def read_json_array(array: Any) -> Any:
    return json.loads(array.item())


def reader_arrays(reader: Reader) -> Arrays:
    arrays: dict[str, Any] = {"reader": json_array({"kind": reader.kind, **reader.to_fields()})}
    if isinstance(reader, EncoderReader):
        arrays |= {FINE_TUNED + name: weights for name, weights in reader.saved.state.items()}
    return arrays


def read_reader(arrays: Arrays) -> Reader:
    fields = read_json_array(arrays["reader"])
    state = {name.removeprefix(FINE_TUNED): each for name, each in arrays.items() if name.startswith(FINE_TUNED)}
    module, name = _READERS[fields["kind"]]
    return getattr(import_module(f"tailmargin.model.readers.{module}"), name).from_fields({**fields, "state": state})


def scaling_arrays(scaling: Scaling) -> Arrays:
    kept = scaling.bounds
    bounds = {} if kept is None else {"bounds": kept.ends, "passable": kept.passable, "heeded": kept.heeded}
    watched = {} if scaling.watched_scales is None else {"watched_scales": scaling.watched_scales}
    return {"centre": scaling.centre, "scales": scaling.scales, **bounds, **watched}


def read_scaling(arrays: Arrays) -> Scaling:
    bounds = None
    if any(name in arrays for name in ("bounds", "passable", "heeded")):
        bounds = Bounds(arrays["bounds"], arrays["passable"], arrays["heeded"])
        _check_shapes(*((each, (2, len(arrays["centre"]))) for each in (bounds.ends, bounds.passable, bounds.heeded)))
        if not all((low <= high).all() for low, high in (bounds.ends, bounds.heeded)):
            raise ValueError("the bounds are in the wrong order")
    watched = arrays.get("watched_scales")
    if watched is not None and not (watched.shape == arrays["centre"].shape and (watched > 0).all()):
        raise ValueError("the watched scales are unsound")
    return Scaling(arrays["centre"], arrays["scales"], bounds, watched)


def scorer_arrays(scorer: Scorer) -> Arrays:
    arrays: dict[str, Any] = {
        **scaling_arrays(scorer.scaling),
        "unit_length": scorer.unit_length,
        "weights": scorer.weights,
        "bias": scorer.bias,
        "offsets": scorer.offsets,
        "width": 0.0 if scorer.kernel is None else scorer.kernel.width,
        "temperature": scorer.temperature or 0.0,
        "calibrated": scorer.calibrated,
        "trees": 0,
    }
    if scorer.kernel is not None:
        arrays |= _points_arrays("points", scorer.kernel.points)
    if scorer.forest is not None:
        arrays |= {
            "trees": len(scorer.forest.roots),
            "forest_roots": scorer.forest.roots,
            "forest_feature": scorer.forest.feature,
            "forest_threshold": scorer.forest.threshold,
            "forest_children": scorer.forest.children,
            "forest_leaves": scorer.forest.leaves,
            "forest_weight": scorer.forest.weight,
        }
    return arrays


def read_scorer(arrays: Arrays) -> Scorer:
    width = float(arrays["width"])
    trees = int(arrays["trees"])
    if trees:
        _check_shapes((arrays["forest_roots"], (trees,)))
    return Scorer(
        scaling=read_scaling(arrays),
        kernel=Kernel(_read_points("points", arrays), width) if width else None,
        weights=arrays["weights"],
        bias=arrays["bias"],
        offsets=arrays["offsets"],
        forest=read_forest(arrays) if trees else None,
        unit_length=bool(arrays["unit_length"]),
        temperature=float(arrays["temperature"]) or None,
        calibrated=bool(arrays["calibrated"]),
    )


def read_forest(arrays: Arrays) -> Forest:
    return Forest(
        roots=arrays["forest_roots"],
        feature=arrays["forest_feature"],
        threshold=arrays["forest_threshold"],
        children=arrays["forest_children"],
        leaves=arrays["forest_leaves"],
        weight=float(arrays["forest_weight"]),
    )


def _points_arrays(name: str, points: Any) -> Arrays:
    """Return points (m, d) under this `name`, in the smallest of three forms that loses nothing."""
    if sparse.issparse(points):
        return {f"{name}_data": points.data, f"{name}_indices": points.indices, f"{name}_indptr": points.indptr}
    if points.dtype == np.float32 and 0 <= points.min() <= points.max() <= 1:
        pixels = (points * 255).round().astype(np.uint8)
        if np.array_equal(_from_pixels(pixels), points):
            return {f"{name}_pixels": pixels}
    return {name: points}


def _read_points(name: str, arrays: Arrays) -> Any:
    if f"{name}_pixels" in arrays:
        return _from_pixels(arrays[f"{name}_pixels"])
    if f"{name}_data" not in arrays:
        return arrays[name]
    data, indices, indptr = (arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
    points = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, len(arrays["centre"])))
    points.check_format(full_check=True)
    return points


def _from_pixels(pixels: Array) -> Array:
    return pixels / np.float32(255)


def errors_arrays(errors: Errors | Section | None) -> Arrays:
    """Return the arrays of the errors to expect. Those that are not from held-out scores are kept as a summary."""
    if errors is None:
        return {}
    if isinstance(errors, EstimatedErrors):
        other = {} if errors.other_reading is None else _estimate_arrays("errors_other", errors.other_reading)
        return {"errors_counts": errors.counts, **_estimate_arrays("errors", errors), **other}
    return {"errors_summary": json_array(errors.to_dict())}


def _estimate_arrays(prefix: str, errors: EstimatedErrors) -> Arrays:
    doubt = np.broadcast_to(errors.doubt, errors.trials.shape)
    return {f"{prefix}_confusion": errors.confusion, f"{prefix}_trials": errors.trials, f"{prefix}_doubt": doubt}


def read_errors(arrays: Arrays, classes: int, version: int) -> Errors | Section | None:
    if "errors_summary" in arrays:
        summary = Section.from_dict(read_json_array(arrays["errors_summary"]))
        _check_shapes((summary.class_error, (classes,)))
        return summary
    if not any(name.startswith("errors_") for name in arrays):
        return None
    if version == FIRST_WHOLE_FORMAT:
        arrays = {**arrays, "errors_doubt": np.zeros(classes)}
    other = _read_estimate("errors_other", arrays, classes) if "errors_other_confusion" in arrays else None
    return _read_estimate("errors", arrays, classes).beside(other)


def _read_estimate(prefix: str, arrays: Arrays, classes: int) -> EstimatedErrors:
    confusion, counts, trials = arrays[f"{prefix}_confusion"], arrays["errors_counts"], arrays[f"{prefix}_trials"]
    doubt = arrays[f"{prefix}_doubt"]
    _check_shapes((confusion, (classes, classes)), *((each, (classes,)) for each in (counts, trials, doubt)))
    return EstimatedErrors(confusion, counts, trials, doubt=doubt)


def record_arrays(record: HeldOutRecord | None) -> Arrays:
    if record is None:
        return {}
    origin = {}
    if record.rows is not None and record.places is not None:
        # As JSON, paths take a quarter of the room that NumPy gives the longest of them.
        places = json_array(record.places) if record.places.dtype.kind == "U" else record.places
        origin = {"held_out_rows": record.rows, "held_out_places": places}
    return {
        **origin,
        "held_out_scores": record.scores,
        "held_out_labels": record.labels,
        "held_out_independent": record.independent,
        "held_out_fold_bias": record.fold_bias,
        "held_out_groups": record.groups,
        "held_out_copies": record.copies,
        "held_out_standing": record.standing,
        "held_out_even_offsets": np.nan if record.even_offsets is None else record.even_offsets,
    }


def read_record(arrays: Arrays, classes: int) -> HeldOutRecord | None:
    if not any(name.startswith("held_out_") for name in arrays):
        return None
    rows = places = None
    if "held_out_rows" in arrays or "held_out_places" in arrays:
        rows = arrays["held_out_rows"]
        places = arrays["held_out_places"]
        places = np.array(read_json_array(places)) if places.dtype.kind == "S" else places
    n = len(arrays["held_out_labels"])
    if "reference_positions" not in arrays:  # such a file judges no new rows, and may lack what only that needs
        unused = {"groups": np.arange(n), "copies": np.ones(n), "standing": np.ones(classes), "even_offsets": np.nan}
        arrays = {**{f"held_out_{name}": each for name, each in unused.items()}, **arrays}
    even_offsets = arrays["held_out_even_offsets"]
    record = HeldOutRecord(
        scores=arrays["held_out_scores"],
        labels=arrays["held_out_labels"],
        rows=rows,
        places=places,
        independent=arrays["held_out_independent"],
        fold_bias=float(arrays["held_out_fold_bias"]),
        even_offsets=even_offsets if np.ndim(even_offsets) else None,
        groups=arrays["held_out_groups"],
        copies=arrays["held_out_copies"],
        standing=arrays["held_out_standing"],
    )
    _check_shapes(
        (record.scores, (n, classes)),
        *((each, (n,)) for each in (rows, places, record.groups, record.copies) if each is not None),
        *(
            (each, (classes,))
            for each in (record.independent, record.standing, record.even_offsets)
            if each is not None
        ),
    )
    return record


def reference_arrays(reference: Reference | None) -> Arrays:
    if reference is None:
        return {}
    points = {} if reference.points is None else _points_arrays("reference_points", reference.points)
    arrays = {"reference_positions": reference.positions, "reference_has_points": bool(points), **points}
    if summary := reference.summary:
        # In every file, `reference_positions` has an example for each point.
        arrays |= {"reference_positions": summary.members, "reference_sample": reference.positions}
        arrays |= {"reference_remoteness": summary.remoteness, "reference_matches": summary.matches}
        if summary.marginals is not None:
            arrays |= {"reference_cuts": summary.marginals.cuts, "reference_shares": summary.marginals.shares}
    if reference.spared is not None:
        arrays["reference_spared"] = reference.spared
    if stand_ins := reference.stand_ins:
        arrays["reference_stand_ins"] = stand_ins.sums
        if stand_ins.marginals is not None:
            arrays |= {"reference_cuts": stand_ins.marginals.cuts, "reference_shares": stand_ins.marginals.shares}
    return arrays | {"reference_allow_for_size": reference.allow_for_size}


def read_reference(arrays: Arrays, record: HeldOutRecord | None, version: int) -> Reference | None:
    if not any(name.startswith("reference_") for name in arrays):
        return None
    positions = arrays["reference_positions"]
    sample = arrays.get("reference_sample", positions)
    if record is None or not np.isin(np.r_[positions, sample], np.arange(len(record.labels))).all():
        raise ValueError("the reference is not a part of the record")
    allow_for_size = version > FIRST_WHOLE_FORMAT and bool(arrays["reference_allow_for_size"])
    if not arrays["reference_has_points"]:
        return Reference(positions, allow_for_size=allow_for_size)
    points = _read_points("reference_points", arrays)
    spared, sums = arrays.get("reference_spared"), arrays.get("reference_stand_ins")
    _check_shapes((points, (len(positions), len(arrays["centre"]))))
    _check_shapes(*((each, sample.shape) for each in (spared, sums) if each is not None))
    has_summary = "reference_sample" in arrays or "reference_remoteness" in arrays
    marginals = summary = None
    if not sparse.issparse(points) and (has_summary or sums is not None):
        marginals = Marginals(arrays["reference_cuts"], arrays["reference_shares"])
        cuts = points.shape[1], marginals.cuts.shape[-1]
        _check_shapes((marginals.cuts, cuts), (marginals.shares, (len(record.standing), *cuts)))
    if has_summary:
        summary = Summary(arrays["reference_remoteness"], positions, arrays["reference_matches"], marginals)
        size = len(arrays["reference_sample"])
        _check_shapes((summary.remoteness, (1 + (points.shape[1] >= WIDE), size)), (summary.matches, (size,)))
    stand_ins = None if sums is None else StandIns(sums, marginals)
    return Reference(sample, points, summary, spared, stand_ins, allow_for_size)


def policy_arrays(policy: Policy) -> Arrays:
    arrays = {**_rule_arrays("priors", policy.rule), **_rule_arrays("label_rule", policy.label_rule)}
    if policy.label_offsets is not None:
        asked = {f"required_{name}": each for name, each in vars(policy.requirement).items() if each is not None}
        arrays |= {"label_offsets": policy.label_offsets, **asked}
    return arrays


def read_policy(arrays: Arrays, classes: int) -> Policy:
    rule = _read_rule("priors", arrays, classes)
    if not any(name.startswith(("label_", "required_")) for name in arrays):
        return Policy(rule)
    max_errors, costs, offsets = (
        arrays.get("required_max_errors"),
        arrays.get("required_costs"),
        arrays["label_offsets"],
    )
    _check_shapes(*((each, (classes,)) for each in (max_errors, costs, offsets) if each is not None))
    requirement = Requirement(max_errors, float(arrays["required_confidence"]), costs)
    label_rule = _read_rule("label_rule", arrays, classes)
    if requirement.is_empty or (label_rule is None) != (rule is None and costs is None):
        raise ValueError("a part of the requirement is missing")
    return Policy(rule, requirement, label_rule, offsets)


def _rule_arrays(prefix: str, rule: BayesRule | None) -> Arrays:
    return {} if rule is None else {f"{prefix}_{name}": value for name, value in vars(rule).items()}


def _read_rule(prefix: str, arrays: Arrays, classes: int) -> BayesRule | None:
    if not any(name.startswith(f"{prefix}_") for name in arrays):
        return None
    parts = {name: arrays[f"{prefix}_{name}"] for name in ("shares", "centres", "slopes", "intercepts")}
    _check_shapes(*((each, (classes,)) for each in parts.values()))
    return BayesRule(**parts, knee=float(arrays[f"{prefix}_knee"]), bend=float(arrays[f"{prefix}_bend"]))


def training_rows_arrays(known: TrainingRows | None) -> Arrays:
    parts = {} if known is None else {**vars(known), "key_count": len(known.keys)}
    return {f"training_rows_{name}": value for name, value in parts.items()}


def read_training_rows(arrays: Arrays, classes: int) -> TrainingRows | None:
    if not any(name.startswith("training_rows_") for name in arrays):
        return None
    parts = {name: arrays[f"training_rows_{name}"] for name in ("features", "steps", "keys", "coinciding")}
    known = TrainingRows(**parts, slots=int(arrays["training_rows_slots"]))
    _check_shapes((known.keys, (int(arrays["training_rows_key_count"]),)))
    if not known.is_sound(classes, len(arrays["centre"])):
        raise ValueError("the training rows' keys do not fit the model")
    return known


def _check_shapes(*expected: tuple[Array, tuple[int, ...]]) -> None:
    if any(array.shape != shape for array, shape in expected):
        raise ValueError("the arrays' shapes disagree")
