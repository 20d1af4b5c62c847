"""Our methods and the peers on one draw. A result has each method's test errors, the common class's first."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import tailmargin as tm
from measurements.problems.draws import Problem
from measurements.problems.sources import Rows
from measurements.requirements.draws import BOUND, CONFIDENCE, COSTS, rare_against_rest
from measurements.requirements.peers import on_a_calibration_split, with_tuned_thresholds
from measurements.store import PACKAGE, Record, Task
from tailmargin.checks import Array

FALSE_ALARM_BOUND = 0.05
_PEERS_CODE = ("requirements/peers.py", "requirements/draws.py", "peers/methods.py", "preparation.py")


@dataclass(frozen=True)
class Draw(Task):
    """The draw `seed` of the set `data`, with so many `rare_rows`."""

    data: str
    rare_rows: int
    seed: int

    @abstractmethod
    def labels(self, problem: Problem) -> dict[str, Array]:
        """Return each method's test labels (n,), by its aim and its name."""

    def inputs(self, folder: Path) -> Sequence[Rows]:
        return rare_against_rest(self.data, folder, self.rare_rows, self.seed).contents

    def measure(self, folder: Path) -> Record:
        problem = rare_against_rest(self.data, folder, self.rare_rows, self.seed)
        with warnings.catch_warnings(action="ignore"):
            labels = self.labels(problem)
        errors = {method: problem.errors(each.astype(int)) for method, each in labels.items()}
        return {"errors": errors, "rare_share": problem.y.mean()}


@dataclass(frozen=True)
class Peers(Draw):
    def code(self) -> tuple[Path, ...]:
        return tuple(PACKAGE / name for name in _PEERS_CODE)

    def labels(self, problem: Problem) -> dict[str, Array]:
        return on_a_calibration_split(problem) | with_tuned_thresholds(problem)


@dataclass(frozen=True)
class Ours(Draw):
    """A bound that is refused has no labels."""

    def labels(self, problem: Problem) -> dict[str, Array]:
        model = tm.TailMarginClassifier().fit(problem.X, problem.y)
        models = {f"cost {cost}": model.with_costs({1: cost}) for cost in COSTS}
        for aim, max_errors in {"bound": {1: BOUND}, "false alarms": {0: FALSE_ALARM_BOUND}}.items():
            with suppress(tm.InputError):
                models[aim] = model.with_max_errors(max_errors, CONFIDENCE)
        return {f"{aim}: ours": each.predict(problem.X_test) for aim, each in models.items()}
