"""A linear or RBF model on fixed features."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from tailmargin.adjustment import Adjustment
from tailmargin.auto.encoding import Encoded
from tailmargin.auto.fit import fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.features import Features
from tailmargin.experiment.grouping import training_grouping, with_settled_groups
from tailmargin.experiment.learner import Estimate, Method, Trained, Tuned
from tailmargin.experiment.options.solvers import Exact, Solver
from tailmargin.experiment.problem import Problem
from tailmargin.experiment.shared import Shared
from tailmargin.experiment.tuned_table import tune_on_table
from tailmargin.flaws.repeats import has_conflicts
from tailmargin.margin.kernels import median_distance
from tailmargin.margin.rank import Rank, choose_rank
from tailmargin.margin.space import Space
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.spelling import CONFIG_KEYS
from tailmargin.terminal import say, working
from tailmargin.training.settings import CurveOptions, Job, TrainerSettings

SMALL_RIDGE = 0.03  # as a share of the kernel's variance


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelLearner:
    """Trains on what `load_features` gives. An `rbf` kernel with no `width` takes half the median distance."""

    data: Data
    load_features: Callable[[], Features]
    rbf: bool
    width: float | None
    rho: float
    ridge: float
    rank: Rank
    solver: Solver
    trainer: TrainerSettings
    shared: Shared

    @cached_property
    def features(self) -> Features:
        return self.load_features()

    @property
    def pretrained(self) -> SavedEncoder | None:
        reader = self.features.reader
        return reader.saved if isinstance(reader, EncoderReader) else None

    @cached_property
    def used_ridge(self) -> float:
        """The ridge that was asked for, or a small one where equal rows of a table would leave no solution."""
        X = self.features.train
        if self.ridge or not self.data.may_conflict or not has_conflicts(X, self.data.train.labels):
            return self.ridge
        variance = 1.0 if self.rbf else X.var(axis=0, dtype=float).sum() or 1.0
        ridge = float(f"{SMALL_RIDGE * variance:.2g}")
        warnings.warn(
            f"Some identical rows have different labels, so backbone.ridge={ridge:g} is used in place of 0. "
            "loss.tuning=auto would choose one.",
            stacklevel=2,
        )
        return ridge

    @cached_property
    def problem(self) -> Problem:
        """The margin problem, which is the last job's if its settings were the same."""
        X = self.features.train
        rank = self._rank(has_ridge=self.used_ridge > 0)

        def build() -> Problem:
            width = (self.width or median_distance(X) / 2) if self.rbf else None
            space = Space(X, self.data.train.labels, width, rank)
            return Problem(
                self.data, space, self.features.test, self.used_ridge, self.solver.warm, self.features.grouping
            )

        key = len(X), self.rbf, self.width, self.used_ridge, rank, self.solver.warm
        return self.shared.get("problem", key, build)

    def _rank(self, has_ridge: bool) -> Rank:
        """Return the kernel's form. While a sweep keeps its kernel it keeps this choice, made with the memory free."""
        if self.rank != "auto":
            return self.rank
        if self.solver.needs_matrix:
            return "full"
        shape = self.features.train.shape
        key = shape, self.rbf, has_ridge
        return self.shared.get("rank", key, lambda: choose_rank("auto", shape, rbf=self.rbf, has_ridge=has_ridge))

    def tuned(self, method: str, objective: str, seed: int) -> Tuned:
        """Return what `fit_model` chooses.

        On a table with `solver=exact`, that function's model is the run's own. Otherwise the run's solver trains the
        chosen settings again to its own tolerance, on the features as they are and with no trees.
        """
        options = self.fit_options(method, objective, seed)
        if self.data.table is not None and isinstance(self.solver, Exact):
            return tune_on_table(self.data, None if self.data.has_plain_columns else self.features, options)
        if self.data.has_plain_columns and options.allows_trees:
            say(f"{self.solver} trains the kernel alone. solver=exact gives the model of `tailmargin fit`, with trees.")
        return self.tuned_for_solver(options)

    def fit_options(self, method: str, objective: str, seed: int) -> FitOptions:
        """Return the options that keep what the user set, and leave the rest to tuning."""
        return FitOptions(
            method=method,
            kernel="rbf" if self.rbf else "linear",
            rho=self.rho,
            ridge=self.ridge or None,
            width=self.width,
            objective=objective,
            rank=self.rank,
            seed=seed,
        )

    def tuned_for_solver(self, options: FitOptions) -> Tuned:
        """Return the settings that `fit_model` chooses on the features as they are, for the solver to train."""
        grouping = training_grouping(self.data, self.features.train, self.features.grouping)
        data = with_settled_groups(self.data, grouping)
        options = replace(options, scale=None, rank=self._rank(has_ridge=True), keep_class_order=True)
        examples = replace(data.train, inputs=self.features.train)
        with working("Choosing settings") as progress:
            fit = fit_model(examples, options, progress, CONFIG_KEYS, Encoded(self.features.reader, examples.inputs))
        settings = fit.model.settings_
        without_copies = replace(self.features, train=fit.tuner.points, grouping=None)
        has_copies = len(fit.tuner.rows) < len(data.train.labels)
        learner = replace(
            self,
            data=replace(data, train=data.train.take(fit.tuner.rows)) if has_copies else data,
            load_features=lambda: without_copies,
            width=settings["width"],
            ridge=settings["ridge"],
            rank=options.rank,
        )
        chosen = {key: value for key, value in settings.items() if key != "standardised"}
        errors = fit.errors.given(grouping, fit.tuner.errors_if_independent)
        return Tuned(learner, fit.adjustment, Estimate(errors, fit.held_out, examples.origin), chosen)

    def encode(self) -> Array:
        return self.features.train

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        if self.data.mixture is not None:
            return prediction.from_mixture(self.data.mixture, adjustment, self.rho, self.ridge)
        if class_means or self.data.sample is not None:
            return prediction.from_class_means(self.problem.summary, adjustment, self.rho, self.used_ridge)
        fit = self.solver.solution(self.problem, adjustment, self.rho)
        return prediction.from_solution(self.problem, fit, adjustment, self.rho)

    def train(self, method: Method, job: Job, options: CurveOptions) -> Trained:
        problem = self.problem
        solved = self.solver.train(problem, method, self.rho, self.trainer, job, options)
        scorer = solved.scorer
        test_scores = problem.test_scores(scorer)
        kernel = {"width": problem.space.width, "ridge": self.used_ridge, "rho": self.rho}
        if problem.space.rank is not None:
            kernel["rank"] = problem.space.rank
        return Trained(
            model=self.data.model(self.features.reader, replace(scorer, scaling=self.features.scaling)),
            train_scores=problem.train_scores(scorer),
            test_errors=lambda offsets: problem.test_errors(scorer, offsets, test_scores),
            solver=solved.report,
            kernel=kernel,
            curve=solved.curve,
            prediction=solved.prediction,
        )
