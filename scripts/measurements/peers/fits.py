"""One method's measurement on one problem."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from sklearn.metrics import average_precision_score

import tailmargin as tm
from measurements.metrics import calibration_error, estimate_of, weights_for
from measurements.peers.methods import cleanlab_audit, measure_peer, tuned_peer
from measurements.problems.draws import Problem, draw, rare_classes
from measurements.problems.sources import Rows
from measurements.store import PACKAGE, Record, Task
from tailmargin.checks import Array

OFFSET_METHODS = ("offset_boosting", "offset_plain_boosting")
OURS = ("default", "fixed_ma", *OFFSET_METHODS, "audit")
_PEERS_CODE = (Path(__file__), PACKAGE / "peers/methods.py", PACKAGE / "preparation.py")


@dataclass(frozen=True)
class Fit(Task):
    """A `method` on the draw `seed` of the set `data`, in one of its shapes and in one of the `CONDITIONS`."""

    data: str
    shape: str
    condition: str
    seed: int
    method: str

    def problem(self, folder: Path) -> Problem:
        return draw(self.data, folder, self.shape, self.seed, self.condition)

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return self.problem(folder).contents

    def code(self) -> tuple[Path, ...]:
        return super().code() if self.method in OURS else _PEERS_CODE

    def measure(self, folder: Path) -> Record:
        problem = self.problem(folder)
        with warnings.catch_warnings(record=True, action="always") as caught:
            measured = _measure(self.method, problem)
        said = [str(each.message) for each in caught] if self.method == "default" else []
        return {**asdict(self), **measured, "rare": rare_classes(problem.true_y[problem.originals]), "warnings": said}


def _measure(method: str, problem: Problem) -> Record:
    if method == "cleanlab":
        return _audit_quality(*cleanlab_audit(problem.X, problem.y), problem)
    if method == "audit":
        audit = tm.audit_labels(problem.X, problem.y)
        return _audit_quality(audit["suspicion"].to_numpy(), audit["flagged"].to_numpy(), problem)
    if method not in OURS:
        return measure_peer(method, problem.X, problem.y, problem.X_test, problem.y_test)

    start = time.process_time()
    model: tm.TunedOffsetClassifier | tm.TailMarginClassifier
    if method in OFFSET_METHODS:
        model = tm.TunedOffsetClassifier(tuned_peer(method.removeprefix("offset_"), problem.X, problem.y))
    elif method == "fixed_ma":
        model = tm.TailMarginClassifier(tuning="theory", keep_examples=True)  # the paper's rule, solved exactly
    else:
        model = tm.TailMarginClassifier()
    model.fit(problem.X, problem.y)
    seconds = time.process_time() - start
    probabilities = model.predict_proba(problem.X_test)
    is_right = probabilities.argmax(axis=1) == problem.y_test
    return {
        "seconds": seconds,
        "class_error": problem.errors(model.predict(problem.X_test)),
        "predicted": estimate_of(model).to_dict(),
        "calibration_error": calibration_error(probabilities, is_right, weights_for(problem.y_test)),
    }


def _audit_quality(suspicion: Array, flagged: Array, problem: Problem) -> Record:
    """Return how well the `suspicion` (n,) ranks the wrong labels, and how many labels of each kind are `flagged`."""
    wrong = problem.y != problem.true_y
    right_and_rare = ~wrong & rare_classes(problem.true_y)[problem.true_y]
    return {
        "average_precision": average_precision_score(wrong, suspicion),
        "wrong_flagged": flagged[wrong].mean(),
        "right_flagged": flagged[~wrong].mean(),
        "rare_right_flagged": flagged[right_and_rare].mean(),
    }
