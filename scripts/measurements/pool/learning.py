"""A fit with a pool or with class names, beside the same fit without."""

from pathlib import Path

import numpy as np

import tailmargin as tm
from measurements.metrics import estimate_of, share_inside
from measurements.pool.draws import Draw, summary
from measurements.pool.peers import semi_supervised
from measurements.problems.catalogue import SETS
from measurements.problems.sources import texts_and_names


def _with_coverage(drawn: Draw, model: tm.TailMarginClassifier) -> dict[str, float]:
    errors = drawn.errors_of(model)
    covered = share_inside(estimate_of(model).interval, errors)
    return summary(errors) | {"estimated": estimate_of(model).balanced_error, "covered": covered}


def errors_with_the_pool(drawn: Draw, with_peers: bool) -> dict[str, dict[str, float]]:
    """Return the errors without the pool, with it, and with it by each of scikit-learn's methods."""
    model = drawn.fit(drawn.labelled, drawn.pool)
    figures = {
        "without": _with_coverage(drawn, drawn.fit(drawn.labelled)),
        "with": _with_coverage(drawn, model) | {"used": float(model.settings_["unlabelled"]["used"])},
    }
    for name, predictions in semi_supervised(drawn) if with_peers else ():
        figures[name] = summary(drawn.class_errors(predictions))
    return figures


def errors_with_names(name: str, folder: Path, drawn: Draw) -> dict[str, dict[str, float]]:
    """Return the errors of a fit on the labelled texts, whose classes go by their numbers and by their names."""
    source = SETS[name].source
    assert source is not None and source.encoder is not None
    texts, names = texts_and_names(source.dataset, folder)
    labelled = drawn.labelled
    without = drawn.errors_of(drawn.fit(labelled))
    model = tm.TailMarginClassifier(encoder=source.encoder.model).fit(list(texts[labelled]), names[labelled])
    numbers = dict(zip(names[labelled], drawn.labels[labelled]))
    predictions = np.array([numbers[label] for label in model.predict(list(texts[drawn.tested]))])
    used = float(model.settings_.get("class_names", False))
    return {"without": summary(without), "with": summary(drawn.class_errors(predictions)) | {"used": used}}
