"""From features to a tuned predictor: the one path that the estimator and `train.py` share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailmargin.adjustment import Adjustment
from tailmargin.auto import forest
from tailmargin.auto.folds import joined
from tailmargin.auto.search import Setting, Verdict, held_out, search
from tailmargin.checks import Array
from tailmargin.margin.features import Solution
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.margin.problems import MarginProblem, Progress
from tailmargin.margin.repeats import distinct, first_copies
from tailmargin.margin.space import Space, usual_rank
from tailmargin.sampling import capped, drawn
from tailmargin.theory.estimate import EstimatedErrors, HeldOut
from tailmargin.theory.rules import WITH_OFFSETS, counts_rule, standard_rule

_SEARCHED_ROWS, _SEARCHED_CLASSES = 2000, 40
_EXACT_ROWS = 15_000  # the most for which a kernel matrix is chosen
_TUNED_TOL = 3e-3  # below what held-out scores can tell apart


@dataclass(frozen=True)
class Options:
    """As `TailMarginClassifier` describes them. None is chosen from the data. A `table` also gets trees."""

    method: str = "auto"
    tuning: str = "auto"
    kernel: str = "rbf"
    rho: float | None = None
    ridge: float | None = None
    width: float | None = None
    gamma: float = 1.0
    tau: float = 1.0
    objective: str = "worst_class_error"
    seed: int = 0
    rank: str | int = "auto"
    table: bool = False


@dataclass(frozen=True, eq=False)
class Trial:
    """One setting, trained."""

    space: Space
    problem: MarginProblem
    ridge: float
    adjustment: Adjustment
    solution: Solution
    verdict: Verdict


class Tuning:
    """`points` are features, or a precomputed kernel. Everything is computed when first needed.

    With `tuning="auto"` a row's copies are dropped, and `rows` says which are left.
    """

    def __init__(
        self,
        points: Any,
        labels: Array,
        options: Options,
        groups: Array | None = None,
        progress: Progress = lambda detail: None,
    ) -> None:
        self.options, self.progress, self.counts = options, progress, np.bincount(labels)
        self.first: Array | None = first_copies(points, labels)
        self.rows = np.arange(len(labels))
        if groups is not None:
            groups = joined(groups, self.first)
        if options.tuning == "auto":
            self.rows, self.first = np.flatnonzero(distinct(self.first)), None
        self.points, self.labels, self.groups = self._take(points, labels, groups, self.rows)
        self._trials: dict[Setting, Trial] = {}
        self._space: Space | None = None

    def _take(self, points: Any, labels: Array, groups: Array | None, rows: Array) -> tuple[Any, Array, Array | None]:
        if len(rows) < len(labels):
            points = points[np.ix_(rows, rows)] if self.options.kernel == "precomputed" else points[rows]
        return points, np.unique(labels[rows], return_inverse=True)[1], None if groups is None else groups[rows]

    @cached_property
    def start(self) -> Setting:
        options, method = self.options, self.options.method
        width = (
            options.width or median_distance(self.points) / (1 if options.table else 2)
            if options.kernel == "rbf"
            else None
        )
        if options.tuning != "auto":
            return Setting("ma" if method == "auto" else method, options.gamma, width, 0.03)
        if method == "auto":
            method = "ma_la" if len(self.labels) > len(self.counts) else "ma"
        # With offsets to place the boundaries, margins need only even out the noise, which takes half the strength.
        return Setting(method, {"ce": 0.0, "la": 0.0, "ma_la": 0.5}.get(method, 1.0), width, 0.3)

    @cached_property
    def searched(self) -> "Tuning":
        """The problem that settings are compared on: this one, or a sample of its large classes and of many classes."""
        counts = np.bincount(self.labels)
        if len(self.labels) <= _SEARCHED_ROWS and len(counts) <= _SEARCHED_CLASSES:
            return self
        chosen = np.argsort(counts)[np.linspace(0, len(counts) - 1, min(len(counts), _SEARCHED_CLASSES)).astype(int)]
        sizes = capped(counts * np.isin(np.arange(len(counts)), chosen), _SEARCHED_ROWS // (1 + (len(chosen) > 16)))
        rows = np.flatnonzero(drawn(self.labels, sizes, self.options.seed))
        points, labels, groups = self._take(self.points, self.labels, self.groups, rows)
        return Tuning(points, labels, replace(self.options, rank="auto"), groups)

    @cached_property
    def setting(self) -> Setting:
        options, start, ladders = self.options, self.start, dict[str, list[list[Any]]]()
        if options.tuning != "auto":
            return start
        if start.method in ("ma", "cdt"):
            ladders["gamma"] = [[0.75, 0.5, 0.25, 0.0], [0.25], [1.25]]
        if start.width is not None and options.width is None:
            ladders["width"] = (
                [[start.width / 2, start.width / 4], [start.width * 2]]
                if options.table
                else [[start.width * 2], [start.width / 1.5]]
            )
        if options.ridge is None:
            ladders["softness"] = [[3.0, 30.0], [0.03]]
        return search(lambda setting: self.searched.trial(setting).verdict, start, ladders, self.progress)

    def trial(self, setting: Setting) -> Trial:
        if setting not in self._trials:
            options, space, tuned = self.options, self._space_at(setting.width), self.options.tuning == "auto"
            ridge = setting.softness * space.spread if options.ridge is None else options.ridge
            rule = counts_rule if options.tuning == "theory" else standard_rule
            adjustment = rule(np.bincount(self.labels), setting.method, setting.gamma, 0.0 if tuned else options.tau)
            # Strengths share one problem, and so its factors, and each starts from the solution before.
            earlier = (each.problem for each in self._trials.values() if (each.space, each.ridge) == (space, ridge))
            problem = next(earlier, None) or space.problem(ridge, warm_start=tuned)
            solution = problem.solve(adjustment, self.rho, _TUNED_TOL if tuned else 1e-6, progress=self.progress)
            self.progress("leaving each example out")
            scores = held_out(problem, solution, adjustment, self.rho, self.first, self.groups, options.seed)
            given = None if tuned and setting.method in WITH_OFFSETS else adjustment.offsets
            self._trials[setting] = Trial(
                space, problem, ridge, adjustment, solution, Verdict(scores, options.objective, given)
            )
        return self._trials[setting]

    def _space_at(self, width: float | None) -> Space:
        if self._space is None or self._space.width != width:
            options, rows = self.options, len(self.labels)
            # With a ridge, a linear kernel is solved as exactly on its features. An RBF one gains little from a rank
            # above a third of the rows.
            most = (
                max(6000, 3 * usual_rank(self.points.shape[1]))
                if width
                else min(max(4000, self.points.shape[1]), _EXACT_ROWS)
            )
            small = rows <= (most if options.tuning == "auto" and options.ridge != 0 else _EXACT_ROWS)
            rank = ("full" if small else "low") if options.rank == "auto" else options.rank
            self._space = Space(self.points, self.labels, width, rank, options.kernel == "precomputed", options.table)
            self.progress("computing the kernel")
        return self._space

    @cached_property
    def rho(self) -> float:
        return self.options.rho or (1.0 if self.options.kernel == "rbf" else 1 / (self._space_at(None).size or 1.0))

    @property
    def best(self) -> Trial:
        return self.trial(self.setting)

    @cached_property
    def _blend(self) -> tuple[float, forest.Forest | None, Verdict]:
        """The trees' share of the scores, the trees, and the verdict on the sum."""
        alone, labels = self.best.verdict, self.labels
        if (
            not self.options.table
            or len(self.counts) > forest.MOST_CLASSES
            or sparse.issparse(self.points)
            or alone.held_out.unknown
        ):
            return 0.0, None, alone
        self.progress("growing trees")
        trees, scores = forest.grow(self.points, labels, self.groups, self.options.seed)
        ratio = alone.held_out.evidence.unit / HeldOut(scores, labels).evidence.unit

        def blend(share: float) -> tuple[float, forest.Forest | None, Verdict]:
            weight = ratio * share / (1 - share)
            mixed = alone.held_out.with_scores(alone.held_out.scores + weight * scores)
            return share, trees.weighted(weight), replace(alone, held_out=mixed)

        best = blend(0.5)
        for offered in ((0.0, None, alone), blend(0.85)):
            best = offered if offered[2].beats(best[2]) else best
        return best

    @property
    def verdict(self) -> Verdict:
        return self._blend[2]

    @property
    def adjustment(self) -> Adjustment:
        return Adjustment(self.best.adjustment.margins, self.best.adjustment.temperatures, self.verdict.offsets)

    @property
    def settings(self) -> dict[str, Any]:
        chosen = {"method": self.setting.method, "gamma": self.setting.gamma, "width": self.setting.width}
        return {**chosen, "ridge": self.best.ridge, "rank": self.best.space.rank, "trees": self._blend[0]}

    @property
    def errors(self) -> EstimatedErrors:
        return replace(self.verdict.errors, counts=self.counts)

    def predictor(self) -> tuple[Kernel | None, Array, Array, forest.Forest | None]:
        """The kernel if it is RBF, the weights on its values or the features, the bias less the offsets, and trees."""
        kernel, weights = self.best.space.expansion(self.best.solution.weights)
        if self.options.kernel == "precomputed":  # the dropped copies still have their columns
            weights, given = np.zeros((self.counts.sum(), len(self.counts))), weights
            weights[self.rows] = given
        return kernel, weights, self.best.solution.bias - self.verdict.offsets, self._blend[1]

    def scores_of_the_rest(self, kept: Array) -> Array:
        """Train the kernel on the rows `kept` with the chosen settings, and score the others."""
        adjustment = standard_rule(np.bincount(self.labels[kept]), self.setting.method, self.setting.gamma, tau=0.0)
        return self.best.problem.scores_of_the_rest(kept, adjustment, self.rho)
