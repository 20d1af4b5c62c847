"""Trains a kernel classifier at one choice of hyperparameters after another, and keeps the best."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.options import FitOptions
from tailmargin.auto.search import Directions, Hyperparameters, search
from tailmargin.checks import Array
from tailmargin.flaws.grouping import groups_per_class, merge_groups_with_copies
from tailmargin.flaws.repeats import distinct_rows, first_real_copies
from tailmargin.geometry.scaling import is_wide
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.examples import HeldOutExamples
from tailmargin.held_out.margin_scores import held_out_scores, needs_folds
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.distances import Distances
from tailmargin.margin.fit import MarginFit
from tailmargin.margin.kernels import Kernel, median_distance
from tailmargin.margin.problems import MarginProblem
from tailmargin.margin.rank import choose_rank
from tailmargin.margin.space import Space
from tailmargin.margin.task import Progress, no_progress
from tailmargin.sampling import capped, drawn
from tailmargin.theory.rules import WITH_OFFSETS, counts_rule, standard_rule

_MOST_MATRIX_ROWS = 15_000  # above this, rank="auto" never holds the kernel matrix
# Hyperparameters are compared on a sample of at most this size. With many classes it has half the rows.
_SAMPLE_ROWS = 2000
_SAMPLE_CLASSES = 40
_MANY_CLASSES = 16
# The relative duality gaps to solve to. Held-out scores cannot tell apart solutions that are closer than the first.
_SEARCH_TOL = 1e-3
_FIXED_RULE_TOL = 1e-6
# The ridges, as shares of the kernel's variance. A search starts from one that costs clean data little and bears wrong
# labels. An audit keeps a smoother model still, in which a wrong label hardly vouches for its neighbours.
_SEARCH_RIDGE = 1.0
_AUDIT_RIDGE = 3.0
_FIXED_RULE_RIDGE = 0.03
# With offsets to place the boundaries, margins need only even out the noise, which takes far less strength.
_START_GAMMAS = {"ce": 0.0, "la": 0.0, "ma_la": 0.3, "ma": 1.0, "cdt": 1.0}
_AUDIT_GAMMA = 0.5  # which ranks wrong labels better


@dataclass(frozen=True, eq=False)
class Trial:
    """One choice of hyperparameters, trained: the `fit` solves the `problem` on that `space` with that `ridge`.

    The `adjustment` has the margins and temperatures. The offsets to use are those of the `assessment`.
    """

    space: Space
    problem: MarginProblem
    ridge: float
    adjustment: Adjustment
    fit: MarginFit
    assessment: Assessment


class Tuner:
    """Chooses and trains a kernel classifier on scaled features (N, d), or on a precomputed kernel (N, N).

    Nothing is trained until it is asked for, and no trial is trained twice. A search drops each row's copies. A fixed
    rule trains on them, and leaves them out together.

    `labels` (N,) and `groups` (N,) are numbered from 0. `tabular` data needs fewer landmarks, and may later get trees.
    `strays` is as in `Assessment`. With `small_sample`, data that is too large to search on whole is searched on half
    the usual rows. Rows that have `parents` (N,) are made up, and dropped.

    Attributes
    ----------
    first_copies : (N,) the position of the first row that each is a copy of, or its own. For a made-up row it is that
        of its parent.
    rows : (n,) the positions of the rows that are trained on.
    points, labels, groups : those of these rows.
    chosen : the hyperparameters that `tune` chose.
    """

    chosen: Hyperparameters

    def __init__(
        self,
        points: Any,
        labels: Array,
        options: FitOptions,
        groups: Array | None = None,
        tabular: bool = False,
        progress: Progress = no_progress,
        strays: Array | None = None,
        small_sample: bool = False,
        parents: Array | None = None,
    ) -> None:
        self.options = options
        self.tabular = tabular
        self._progress = progress
        self._strays = strays
        self._small_sample = small_sample

        self._real = np.arange(len(labels)) if parents is None else distinct_rows(parents)
        self.first_copies = first_real_copies(points, labels, parents)
        if groups is not None:
            groups = merge_groups_with_copies(groups, self.first_copies)
        self.rows = distinct_rows(self.first_copies) if options.searches else self._real
        self.points, self.labels, self.groups = self._subset(points, labels, groups, self.rows)

        self._trials: dict[Hyperparameters, Trial] = {}
        self._spaces: dict[float | None, Space] = {}

    def tune(self) -> Trial:
        """Search for the hyperparameters, unless a fixed rule gives them, and return those trained on all rows."""
        self.chosen = self._start
        if self.options.searches:
            wide = is_wide(self.points, self.tabular)
            self.chosen = search(self._assess_on_sample, self._start, self._directions(), self._progress, wide)
        if needs_folds(self._space(self.chosen.width), self._ridge(self.chosen), self.tabular):
            self.chosen = replace(self.chosen, by_folds=True)
        return self.best

    @property
    def best(self) -> Trial:
        """The chosen hyperparameters, trained on all rows."""
        return self.trial(self.chosen)

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as users are told it. The `rank` is None unless the kernel is approximated."""
        return {
            "method": self.chosen.method,
            "gamma": self.chosen.gamma,
            "width": self.chosen.width,
            "ridge": self.best.ridge,
            "rank": self.best.space.rank,
        }

    @cached_property
    def rho(self) -> float:
        """The bias penalty. By default the bias acts as a feature of the same size as the kernel's diagonal."""
        if self.options.rho is not None:
            return self.options.rho
        return 1.0 if self.options.kernel == "rbf" else 1 / (self._space(None).mean_diagonal or 1.0)

    def assess_start(self) -> Assessment:
        """Return the assessment of the starting hyperparameters, which is a cheap way to compare two scalings."""
        return self._assess_on_sample(self._start)

    def trial(self, hyperparameters: Hyperparameters) -> Trial:
        """Return these hyperparameters trained on all rows, and assessed by their held-out scores."""
        if hyperparameters not in self._trials:
            self._trials[hyperparameters] = self._train(hyperparameters)
        return self._trials[hyperparameters]

    def with_more_rows(self, points: Array, labels: Array) -> "Tuner":
        """Return a tuner that keeps the chosen hyperparameters, on its rows and then these independent ones (m, d)."""
        groups = None if self.groups is None else np.r_[self.groups, self.groups.max() + 1 + np.arange(len(labels))]
        points = np.concatenate([self.points, points])
        labels = np.r_[self.labels, labels]
        tuner = Tuner(points, labels, self.options, groups, self.tabular, self._progress, self._strays)
        tuner.chosen = self.chosen
        return tuner

    def expansion(self) -> tuple[Kernel | None, Array]:
        """Return the best trial's RBF kernel, if it has one, and the weights (m, c) that give a new row its scores.

        They multiply the row's m kernel values, which are to the examples or landmarks that the kernel keeps. With no
        such kernel they multiply the row itself: its features, or its precomputed kernel values.
        """
        kernel, weights = self.best.space.expansion(self.best.fit.coef)
        if self.options.kernel != "precomputed":
            return kernel, weights
        # A new row still has a kernel value for each copy that was dropped.
        with_copies = np.zeros((len(self.first_copies), weights.shape[1]))
        with_copies[self.rows] = weights
        return None, with_copies

    def with_examples(self, held_out: HeldOutScores) -> HeldOutScores:
        """Return a trial's `held_out` scores with their examples, and with `rows` among all N that were given."""
        positions = held_out.rows
        rows = self.rows[positions]
        examples = HeldOutExamples(
            points=None if self.options.kernel == "precomputed" else self.points,
            positions=positions,
            groups=positions if self.groups is None else self.groups[positions],
            copies=np.bincount(self.first_copies[self._real])[rows],
        )
        return replace(held_out, rows=rows, examples=examples)

    def scores_of_the_rest(self, kept: Array) -> Array:
        """Train the chosen kernel on the rows of the mask `kept` (n,), and return the k other rows' scores (k, c).

        The scores are before offsets. Forecasts use them to see how the errors change with the number of examples.
        """
        counts = np.bincount(self.labels[kept])
        adjustment = standard_rule(counts, self.chosen.method, self.chosen.gamma, tau=0.0)
        return self.best.problem.scores_of_the_rest(kept, adjustment, self.rho)

    def errors_if_independent(self) -> EstimatedErrors:
        """Return the errors to expect of the best trial if new rows come from the same groups as its own."""
        best = self.best
        held_out = held_out_scores(
            best.problem, best.fit, best.adjustment, self.rho, self._trained_copies, by_folds=self.chosen.by_folds
        )
        return estimate_errors(held_out, best.assessment.offsets)

    @cached_property
    def _start(self) -> Hyperparameters:
        """The hyperparameters that a search starts from, and that a fixed rule keeps."""
        options = self.options
        width = None
        if options.kernel == "rbf":
            width = options.width or self._median_distance() / (1 if options.searches else 2)
        method = options.method
        if not options.searches:
            return Hyperparameters("ma" if method == "auto" else method, options.gamma, width, _FIXED_RULE_RIDGE)
        if method == "auto":
            can_choose_offsets = np.bincount(self.labels).max() > 1
            method = "ma_la" if can_choose_offsets else "ma"
        if options.audits:
            return Hyperparameters(method, _AUDIT_GAMMA, width, _AUDIT_RIDGE)
        return Hyperparameters(method, _START_GAMMAS[method], width, _SEARCH_RIDGE)

    @cached_property
    def _distances(self) -> Distances | None:
        """What the kernels of all widths are made from, if a search with its own ridges allows single precision."""
        return Distances(self.points) if self.options.searches and self.options.ridge is None else None

    def _median_distance(self) -> float:
        return median_distance(self.points) if self._distances is None else self._distances.median()

    def _directions(self) -> Directions:
        """Return the values to try for each hyperparameter that the user left open."""
        directions: Directions = {}
        if self._start.method in ("ma", "cdt"):  # these have no offsets to make up for a wrong strength
            # The second direction is a jump, for when one step down gains too little to count.
            directions["gamma"] = [[0.75, 0.5, 0.25, 0.0], [0.25], [1.25]]
        width = self._start.width
        if width is not None and self.options.width is None:
            directions["width"] = [[width / 2, width / 4], [width * 2]]
        if self.options.ridge is None and not self.options.audits:
            directions["relative_ridge"] = [[3.0, 30.0], [0.3, 0.03]]
        return directions

    def _assess_on_sample(self, hyperparameters: Hyperparameters) -> Assessment:
        return (self._sample_tuner or self).trial(hyperparameters).assessment

    @cached_property
    def _sample_tuner(self) -> "Tuner | None":
        """A tuner on a sample of the rows, or None if the data is small enough to search on whole.

        The sample has classes of every size, and keeps the small ones whole.
        """
        counts = np.bincount(self.labels)
        if len(self.labels) <= _SAMPLE_ROWS and len(counts) <= _SAMPLE_CLASSES:
            return None
        evenly_spaced = np.linspace(0, len(counts) - 1, min(len(counts), _SAMPLE_CLASSES)).astype(int)
        classes = np.argsort(counts)[evenly_spaced]
        total = _SAMPLE_ROWS // 2 if len(classes) > _MANY_CLASSES or self._small_sample else _SAMPLE_ROWS
        sizes = capped(np.where(np.isin(np.arange(len(counts)), classes), counts, 0), total)
        rows = np.flatnonzero(drawn(self.labels, sizes, self.options.seed))
        points, labels, groups = self._subset(self.points, self.labels, self.groups, rows)
        strays = None if self._strays is None else self._strays[np.sort(classes)]
        return Tuner(points, labels, replace(self.options, rank="auto"), groups, self.tabular, strays=strays)

    def _train(self, hyperparameters: Hyperparameters) -> Trial:
        options = self.options
        space = self._space(hyperparameters.width)
        ridge = self._ridge(hyperparameters)
        problem = self._problem(space, ridge)

        rule = counts_rule if options.tuning == "theory" else standard_rule
        tau = 0.0 if options.searches else options.tau
        adjustment = rule(self._class_sizes, hyperparameters.method, hyperparameters.gamma, tau)
        tol = _SEARCH_TOL if options.searches else _FIXED_RULE_TOL
        fit = problem.solve(adjustment, self.rho, tol, progress=self._progress)

        self._progress("leaving each example out")
        held_out = held_out_scores(
            problem,
            fit,
            adjustment,
            self.rho,
            self._trained_copies,
            self.groups,
            options.seed,
            hyperparameters.by_folds,
        )
        chooses_offsets = options.searches and hyperparameters.method in WITH_OFFSETS
        fixed_offsets = None if chooses_offsets else adjustment.offsets
        assessment = Assessment(held_out, options.objective, fixed_offsets, self._strays)
        return Trial(space, problem, ridge, adjustment, fit, assessment)

    def _ridge(self, hyperparameters: Hyperparameters) -> float:
        if self.options.ridge is not None:
            return self.options.ridge
        return hyperparameters.relative_ridge * self._space(hyperparameters.width).variance

    @property
    def _trained_copies(self) -> Array | None:
        """The first copy (n,) of each row that is trained on, among those rows, or None if copies were dropped."""
        return None if self.options.searches else np.searchsorted(self.rows, self.first_copies[self.rows])

    @cached_property
    def _class_sizes(self) -> Array:
        """The sizes (c,) that set the margins. A search counts groups if each lies in one class, as near copies do."""
        if self.groups is not None and self.options.searches:
            sizes = groups_per_class(self.labels, self.groups)
            if sizes.sum() == len(np.unique(self.groups)):
                return sizes
        return np.bincount(self.labels)

    def _space(self, width: float | None) -> Space:
        """Return the kernel of this width, which all trials of that width share."""
        if width not in self._spaces:
            options = self.options
            rank = choose_rank(
                options.rank,
                self.points.shape,
                rbf=width is not None,
                has_ridge=options.ridge != 0,
                tuning=options.tuning,
                most_matrix_rows=_MOST_MATRIX_ROWS,
            )
            precomputed = options.kernel == "precomputed"
            self._spaces[width] = Space(
                self.points, self.labels, width, rank, precomputed, self.tabular, self._distances
            )
            self._progress("computing the kernel")
        return self._spaces[width]

    def _problem(self, space: Space, ridge: float) -> MarginProblem:
        """Return the margin problem. Trials that differ only in strength share one, with its factors and solutions."""
        for trial in self._trials.values():
            if trial.space is space and trial.ridge == ridge:
                return trial.problem
        return space.problem(ridge, warm_start=self.options.searches)

    def _subset(self, points: Any, labels: Array, groups: Array | None, rows: Array) -> tuple[Any, Array, Array | None]:
        """Return the points, labels and groups at the positions `rows`. The classes that remain are numbered from 0."""
        if len(rows) < len(labels):
            points = points[np.ix_(rows, rows)] if self.options.kernel == "precomputed" else points[rows]
        return points, np.unique(labels[rows], return_inverse=True)[1], None if groups is None else groups[rows]
