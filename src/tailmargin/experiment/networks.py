"""A network that is trained from scratch or fine-tuned."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from tailmargin.adjustment import Adjustment
from tailmargin.auto.options import FitOptions
from tailmargin.auto.refit import refit_head, spared_rows
from tailmargin.checks import Array
from tailmargin.encoders.encoder import Encoder
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.seeds import seeded
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.errors import Errors
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.earlier import EarlierRun
from tailmargin.experiment.features import Features
from tailmargin.experiment.grouping import training_grouping
from tailmargin.experiment.kept_step import KeptStep, train_to_kept_step
from tailmargin.experiment.kernels import SMALL_RIDGE, KernelLearner
from tailmargin.experiment.learner import Estimate, Method, Trained, Tuned
from tailmargin.experiment.options.solvers import Exact
from tailmargin.experiment.problem import Problem
from tailmargin.experiment.shared import Shared
from tailmargin.flaws.grouping import Grouping
from tailmargin.held_out.hopeless import warn_of_hopeless
from tailmargin.held_out.spared import Spared
from tailmargin.linalg import blocks, unit_rows
from tailmargin.margin.problems import ROUGH_TOL
from tailmargin.margin.rank import choose_rank
from tailmargin.margin.space import Space
from tailmargin.runs.folder import CHECKPOINT
from tailmargin.runs.results import INITIAL_FEATURES
from tailmargin.terminal import say, working
from tailmargin.training.checkpoints import leave_weights_to_model
from tailmargin.training.curve import Observation, TheoryCallback, say_curve_is_missing
from tailmargin.training.datamodule import DataModule
from tailmargin.training.losses import ImbalanceLoss
from tailmargin.training.module import NetworkModule
from tailmargin.training.network import Design, Network
from tailmargin.training.recipe import Recipe
from tailmargin.training.settings import CurveOptions, Job, TrainerSettings

_EXACT = Exact(name="exact", tol=1e-6, max_iter=3000, warm_start=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkLearner:
    """Trains the `untrained` encoder that was built from `spec`, or that of an `earlier` run, under a head.

    `ridge` is that of an exact head. After training, the head may be solved again for the objective `refit`, or
    normalised with the power `tau_norm`. `arguments` are Lightning's.
    """

    data: Data
    spec: EncoderSpec
    untrained: Encoder
    earlier: EarlierRun | None
    design: Design
    recipe: Recipe
    ridge: float
    refit: str | None
    tau_norm: float | None
    trainer: TrainerSettings
    arguments: dict[str, Any]

    @property
    def encoder(self) -> Encoder:
        """The body before this run's training."""
        return self.untrained if self.earlier is None else self.earlier.encoder

    @cached_property
    def pretrained(self) -> SavedEncoder | None:
        return SavedEncoder.frozen(self.spec, self.untrained) if self.untrained.origin == "published" else None

    @cached_property
    def initial_features(self) -> Array:
        """The training examples' features (N, d) before any fine-tuning."""
        return self._encoded(self.data.train)

    @cached_property
    def frozen(self) -> KernelLearner:
        """The learner that `backbone=linear solver=exact` is on the same encoder."""
        reader = self.data.encoder_reader(SavedEncoder(self.spec))
        return KernelLearner(
            data=self.data,
            load_features=lambda: Features.unscaled(reader, self.initial_features, None),
            rbf=False,
            width=None,
            rho=self.design.rho,
            ridge=self.ridge,
            rank="auto",
            solver=_EXACT,
            trainer=self.trainer,
            shared=Shared(),
        )

    def tuned(self, method: str, objective: str, seed: int) -> Tuned:
        if self.design.head != "exact":
            raise InputError(
                "loss.tuning=auto tunes an exact solution, so it needs backbone=linear or backbone=rbf, or "
                "backbone.head=exact. To tune the head after fine-tuning, set backbone.refit=worst_class_error."
            )
        if self.earlier is not None:
            raise InputError(
                "loss.tuning=auto needs examples that the network has not seen, and backbone.start has seen all. "
                "Set another loss.tuning."
            )
        tuned = self.frozen.tuned_for_solver(self.frozen.fit_options(method, objective, seed))
        return replace(tuned, learner=replace(self, data=tuned.learner.data, ridge=tuned.settings["ridge"]))

    def encode(self) -> Array | None:
        return self.initial_features if self.encoder.origin == "published" else None  # only the cache passes them on

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction | None:
        """Return the prediction for a linear model on what the head sees before training.

        Random features say nothing of those to come, and an earlier run's have been fitted to these very examples.
        """
        if self.encoder.origin != "published":
            return None
        if self.design.head == "exact":
            predicted = self.frozen.predict(adjustment, class_means)
        else:
            predicted = self._predict_with_small_ridge(adjustment, class_means)
        return replace(predicted, details={**predicted.details, "source": INITIAL_FEATURES})

    def _predict_with_small_ridge(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        """Return the prediction for a head that is trained by descent. The ridge stands for stopping early."""
        X = self.initial_features
        rho = self.design.rho
        if self.design.sees_units(self.encoder):
            X = unit_rows(X)
        space = Space(X, self.data.train.labels, None, choose_rank("auto", X.shape, rbf=False, has_ridge=True))
        problem = Problem(self.data, space, None, SMALL_RIDGE * float(X.var(axis=0).sum()) or 1.0)
        if class_means:
            return prediction.from_class_means(problem.summary, adjustment, rho, 0.0)
        fit, _ = problem.solve(adjustment, rho, ROUGH_TOL)
        return prediction.from_solution(problem, fit, adjustment, rho)

    def train(self, method: Method, job: Job, options: CurveOptions) -> Trained:
        data = self.data
        train = data.train
        test = data.test
        assert test is not None
        loss = self._loss(method)
        spares = self.refit is not None or options.keep_by is not None
        # A head that started from the spared examples would have seen them.
        network = self._started(method.adjustment, loss, ~self._spared if spares else None)
        if self.tau_norm is not None and network.scales is None and self._stays_cosine(network):
            raise InputError(
                "backbone.tau_norm would change nothing, since a cosine head's weights have one length. Leave it out."
            )
        if network.has_fixed_features and not self.recipe.augment and not self.recipe.mixup:
            train = replace(train, inputs=self.initial_features)
            test = replace(test, inputs=self._encoded(test))
        elif isinstance(train.inputs, Images):
            train, test = (replace(examples, inputs=examples.inputs.decoded()) for examples in (train, test))
        estimate_now = self._estimator(network, train, method.adjustment.offsets, options) if spares else None

        def measure(test_scores: Array) -> Observation:
            measured = data.errors(test, test_scores, method.adjustment.offsets)
            return Observation(measured, estimate_now() if estimate_now else None, network.trained_state)

        seen, recipe = self._without_spared(train) if spares else (train, self.recipe)
        datamodule = DataModule(seen, len(data.counts), self.encoder.batch, recipe, bool(network.training_norms))
        has_callbacks = any(self.arguments.get("callbacks", {}).values())
        module = NetworkModule(network, loss, recipe, len(datamodule.draws), test, measure, has_callbacks)
        curve = TheoryCallback(options, data.class_names, "estimate", spaced=False)
        kept = train_to_kept_step(
            module, datamodule, train, curve, None if self.refit else estimate_now, self.arguments, job
        )
        report = kept.report
        report["loss"] = _mean_loss(loss, network, kept, train.labels, self.recipe)

        final = None
        if self.tau_norm is not None:
            network.tau_normalise(self.tau_norm)
        if self.refit:
            start = time.perf_counter()
            final = self._refitted(network, kept.train_features, method, self.refit)
            report["seconds"] += time.perf_counter() - start
        elif kept.estimate is not None:
            final = replace(method, estimate=Estimate(kept.estimate, None, data.train.origin))
        elif method.estimate and (report["steps"] or self.tau_norm is not None):  # it was of the head at its start
            final = replace(method, estimate=None)
        test_scores = network.scores(kept.test_features)
        saved = self._saved(network)
        return Trained(
            model=data.model(data.encoder_reader(saved), network.scorer()),
            train_scores=network.scores(kept.train_features),
            test_errors=lambda offsets: data.errors(test, test_scores, offsets),
            solver=report,
            method=final,
            tidy=lambda folder: leave_weights_to_model(folder / CHECKPOINT, saved.state),
            curve=curve.points,
        )

    def _stays_cosine(self, network: Network) -> bool:
        """Return whether the head is a cosine one, or is an earlier run's cosine head that will not be trained."""
        lengths = np.linalg.norm(network.scorer().weights, axis=0)
        is_kept = self.earlier is not None and not self.arguments["max_epochs"]
        return bool(network.cosine or (is_kept and np.allclose(lengths, lengths[0])))

    def _loss(self, method: Method) -> ImbalanceLoss:
        with seeded(self.recipe.seed):  # a user's may have parameters
            loss = method.loss(feature_dim=self.encoder.width)
        if self.recipe.drw is not None:
            loss.defer_weights(np.bincount(self.data.train.labels), self.recipe.drw_beta, self.recipe.drw)
        return loss

    def _estimator(
        self, network: Network, train: Examples, offsets: Array, options: CurveOptions
    ) -> Callable[[], Errors] | None:
        """Return a function that estimates the `network`'s present errors from the spared examples, if they can."""
        if not options.predict:
            return None
        rows = np.flatnonzero(self._spared)
        examples = train.take(rows)
        spared = Spared(examples.labels, self._grouping.take(rows).groups, self.data.counts)
        if not spared.informative:
            say_curve_is_missing("no class is large enough to spare two examples from the fine-tuning", options)
            return None
        if not self.refit:
            say(f"{len(rows):,} examples are spared from the fine-tuning, to choose the step to keep.")
        return lambda: spared.errors(network.scores(examples.inputs), offsets).given(self._grouping)

    def _encoded(self, examples: Examples) -> Array:
        return self.encoder.features(examples.inputs, self.trainer.devices())

    def _started(self, adjustment: Adjustment, loss: ImbalanceLoss, seen: Array | None) -> Network:
        """Return the network before training, with its head at the start that was asked for.

        That start comes from the examples in the mask `seen` (N,), or from all.
        """
        network = Network(self.encoder, self.data.class_names, self._design_for(loss))
        head = self.design.head
        if head == "default" and self.earlier is None and network.cosine and self.encoder.zero_shot is None:
            # Zeros have no direction. A user's own network may have been trained before.
            head = "random" if self.encoder.origin == "random" and not self.encoder.own else "class_means"
        if head == "exact":
            problem = (self.frozen if seen is None else self._frozen_on(np.flatnonzero(seen))).problem
            fit = _EXACT.solution(problem, adjustment, self.design.rho)
            network.set_head(problem.scorer(fit.coef, fit.bias).weights, fit.bias)
        elif head == "class_means":
            rows = slice(None) if seen is None else seen
            network.start_from_class_means(self.initial_features[rows], self.data.train.labels[rows])
        elif head == "random":
            network.start_at_random()
        elif self.earlier is not None:
            network.start_from(self.earlier.head)
        return network

    def _frozen_on(self, rows: Array) -> KernelLearner:
        """Return the `frozen` learner with only these `rows` of the training set."""
        features = replace(self.frozen.features, train=self.initial_features[rows])
        data = replace(self.data, train=self.data.train.take(rows))
        return replace(self.frozen, data=data, load_features=lambda: features, shared=Shared())

    def _design_for(self, loss: ImbalanceLoss) -> Design:
        if not loss.cosine:
            return self.design
        if self.design.head == "exact" or self.design.cosine:
            fix = "backbone.head=default" if self.design.head == "exact" else "backbone.cosine_scale=null"
            raise InputError(f"This loss brings a cosine head and a scale of its own. Set {fix}.")
        return replace(self.design, cosine=1.0)

    @cached_property
    def _grouping(self) -> Grouping:
        return training_grouping(self.data, self.initial_features) if self.data.is_users else Grouping()

    @property
    def _spared(self) -> Array:
        return spared_rows(self.data.train.labels, self.recipe.seed, self._grouping.groups)

    def _without_spared(self, train: Examples) -> tuple[Examples, Recipe]:
        """Return the examples to fine-tune on, and a recipe whose smaller batches keep the number of steps."""
        seen = train.take(np.flatnonzero(~self._spared))
        batches = math.ceil(len(train.labels) / self.recipe.batch_size)
        return seen, replace(self.recipe, batch_size=math.ceil(len(seen.labels) / batches))

    def _refitted(self, network: Network, features: Array, method: Method, objective: str) -> Method:
        """Give `network` the head that tuning chooses for its `features` (N, d), and return that head's method."""
        data = self.data
        rho = None if math.isfinite(self.design.rho) else math.inf  # a finite one is only the bias's rate
        options = FitOptions(kernel="linear", rho=rho, objective=objective, seed=self.recipe.seed)
        with working("Solving the head again") as progress:
            frozen, groups = self.initial_features, self._grouping.groups
            head = refit_head(features, frozen, data.train.labels, self._spared, options, progress, groups)
        warn_of_hopeless(np.array(data.class_names)[head.hopeless], "backbone.refit=minimax")
        network.set_linear_head(head.weights, head.bias, unit_features=False)
        errors = replace(head.errors, counts=data.counts).given(self._grouping)
        estimate = Estimate(errors, head.held_out, data.train.origin)
        return Method(head.adjustment, method.loss, estimate=estimate, auto=head.settings)

    def _saved(self, network: Network) -> SavedEncoder:
        """Return the trained body as a model holds it, which is without any weights that can be had again."""
        changed = network.trained_names()
        if not changed and self.earlier is not None:
            return replace(self.earlier.saved, spec=self.spec if self.pretrained is None else self.pretrained.spec)
        if not changed and self.pretrained is not None:
            return self.pretrained
        adapter_rank = self.design.lora or self.encoder.adapter_rank
        return SavedEncoder.fine_tuned(self.spec, self.encoder, network.body, adapter_rank, changed)


def _mean_loss(loss: ImbalanceLoss, network: Network, kept: KeptStep, labels: Array, recipe: Recipe) -> float:
    """Return the mean of the loss on the training examples, as it is at the end of training.

    It is taken over shuffled batches, since a user's loss may compare the examples of one.
    """
    loss.set_progress(1.0)
    loss.cpu().float().eval()
    order = np.random.default_rng(recipe.seed).permutation(len(labels))
    arrays = network.scores(kept.train_features), kept.train_features
    logits, features = (torch.from_numpy(each[order]).float() for each in arrays)
    classes = torch.from_numpy(labels[order])
    with torch.no_grad():
        parts = blocks(len(labels), recipe.batch_size)
        losses = [loss.network_losses(logits[rows], classes[rows], features[rows]) for rows in parts]
    return float(torch.cat(losses).double().mean())
