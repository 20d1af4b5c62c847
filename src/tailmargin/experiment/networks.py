"""A network that is fine-tuned."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tailmargin.adjustment import Adjustment
from tailmargin.auto.fitting import Options, Tuning
from tailmargin.auto.offsets import warn_of_hopeless
from tailmargin.auto.refit import Refit, spared_rows
from tailmargin.checks import Array
from tailmargin.data.dataset import Split
from tailmargin.data.texts import Raw
from tailmargin.encoders.encoder import Encoder
from tailmargin.exceptions import InputError
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.kernels import KernelLearner
from tailmargin.experiment.model import Method, Model
from tailmargin.experiment.options.solvers import Exact
from tailmargin.experiment.problem import Problem
from tailmargin.experiment.shared import Shared
from tailmargin.margin.space import Space
from tailmargin.runs.folder import NETWORK_MODEL
from tailmargin.runs.results import INITIAL_FEATURES, Section, SolverReport
from tailmargin.terminal import working
from tailmargin.training.callbacks import read_torch, write_torch
from tailmargin.training.finetune import FineTuning, Recipe
from tailmargin.training.losses import ImbalanceLoss
from tailmargin.training.network import Design, Network
from tailmargin.training.settings import Job, TrainerSettings
from tailmargin.training.trainer import fitted

_EXACT = Exact(name="exact", tol=1e-6, max_iter=3000, warm_start=False)


@dataclass(frozen=True, eq=False)
class NetworkLearner:
    """`head` is where the head starts, and `ridge` is that of an exact one. `refit` is the objective that the head is
    solved for after training, if it is. `arguments` are Lightning's."""

    data: Data
    encoder: Encoder
    design: Design
    recipe: Recipe
    head: str
    ridge: float
    refit: str | None
    trainer: TrainerSettings
    arguments: dict[str, Any]

    def _encoded(self, split: Split) -> Array:
        assert isinstance(split.inputs, Raw)
        return self.encoder.features(split.inputs, self.trainer.devices())

    @cached_property
    def features(self) -> Array:
        return self._encoded(self.data.train)

    @cached_property
    def frozen(self) -> KernelLearner:
        """What `backbone=linear solver=exact` is on the same encoder."""
        return KernelLearner(
            self.data,
            self.features,
            None,
            False,
            None,
            self.design.rho,
            self.ridge,
            "auto",
            _EXACT,
            self.trainer,
            Shared(),
        )

    def tuned(self, method: str, objective: str, seed: int) -> tuple["NetworkLearner", Tuning]:
        if self.head != "exact":
            raise InputError(
                "loss.tuning=auto tunes an exact solution, so it needs backbone=linear or backbone=rbf, or "
                "backbone.head=exact. To tune the head after fine-tuning, set backbone.refit=worst_class_error."
            )
        frozen, tuning = self.frozen.tuned(method, objective, seed)
        return replace(self, data=frozen.data, ridge=frozen.ridge), tuning

    def encode(self) -> Array | None:
        return None if self.encoder.own else self.features  # only the cache can pass them on

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        """For a linear model on what the head sees before training. A small ridge stands for stopping early."""
        if self.head == "exact":
            predicted = self.frozen.predict(adjustment, class_means)
            return replace(predicted, details={**predicted.details, "source": INITIAL_FEATURES})
        X, rho = self.features, self.design.rho
        X = X / np.linalg.norm(X, axis=1, keepdims=True).clip(1e-12) if self.design.sees_units(self.encoder) else X
        space = Space(X, self.data.train.labels, None, "full" if len(X) <= max(4000, X.shape[1]) else "low")
        problem = Problem(self.data, space, None, 0.03 * float(X.var(axis=0).sum()) or 1.0)
        if class_means:
            predicted = prediction.from_class_means(problem, adjustment, rho, 0.0)
        else:
            predicted = prediction.from_solution(problem, problem.solve(adjustment, rho, 1e-3)[0], adjustment, rho)
        return replace(predicted, details={**predicted.details, "source": INITIAL_FEATURES})

    def train(self, method: Method, job: Job, theory: dict[str, float]) -> Model:
        data, train, test, loss = self.data, self.data.train, self.data.test, method.loss()
        assert test is not None
        network = self._started(method.adjustment, loss)
        if self.design.head_only and not self.recipe.augment:  # the features never change
            train, test = replace(train, inputs=self.features), replace(test, inputs=self._encoded(test))

        def measure(scores: Array) -> dict[str, float]:
            return Section.of(data.errors(test, scores, method.adjustment.offsets)).metrics("test", data.class_names)

        seen, recipe = train, self.recipe
        if self.refit:  # smaller batches keep the number of steps
            seen, batches = train.take(np.flatnonzero(~self._spared)), math.ceil(len(train.labels) / recipe.batch_size)
            recipe = replace(recipe, batch_size=math.ceil(len(seen.labels) / batches))
        module, start = FineTuning(network, seen, test, loss, recipe, measure), time.perf_counter()
        with fitted(module, self.arguments, job, theory) as trainer, working("Scoring"):
            features = module.features(train), module.features(test)
        loss.set_progress(1.0)
        with torch.no_grad():
            logits = torch.from_numpy(network.scores(features[0]))
            mean_loss = float(loss.cpu().double().losses(logits, torch.from_numpy(train.labels)).mean())
        # What was estimated for the frozen features no longer holds.
        final = replace(method, estimate=None) if trainer.global_step and method.estimate else None
        if self.refit:
            final = self._refitted(network, features[0], method, self.refit)
        report = SolverReport(seconds=time.perf_counter() - start, steps=trainer.global_step, loss=mean_loss)
        return replace(self._model(network, features, report), method=final)

    def _started(self, adjustment: Adjustment, loss: ImbalanceLoss) -> Network:
        network = Network(self.encoder, self.data.class_names, self._design(loss))
        if self.head == "exact":
            problem = self.frozen.problem
            fit = _EXACT.solution(problem, adjustment, self.design.rho)
            network.set_head(problem.predictor(fit.weights, fit.bias).weights, fit.bias)
        elif self.head == "class_means" or (network.design.cosine and self.encoder.zero_shot is None):
            network.start_from_class_means(self.features, self.data.train.labels)  # zeros would have no direction
        return network

    def _design(self, loss: ImbalanceLoss) -> Design:
        if loss.cosine and (self.design.cosine or self.design.exact):
            fix = "backbone.head=default" if self.design.exact else "backbone.cosine_scale=null"
            raise InputError(f"This loss brings a cosine head and a scale of its own. Set {fix}.")
        return replace(self.design, cosine=1.0) if loss.cosine else self.design

    @property
    def _spared(self) -> Array:
        return spared_rows(self.data.train.labels, self.recipe.seed)

    def _refitted(self, network: Network, features: Array, method: Method, objective: str) -> Method:
        """Give `network` the head that `auto` chooses for its features."""
        known = features, self.features, self.data.train.labels, self._spared
        rho = None if math.isfinite(self.design.rho) else math.inf  # a finite one is only the bias's rate
        options = Options(kernel="linear", rho=rho, objective=objective, seed=self.recipe.seed)
        with working("Solving the head again") as progress:
            refit = Refit.of(*known, options, progress)
        warn_of_hopeless(np.array(self.data.class_names)[refit.hopeless])
        network.make_linear()
        network.set_head(refit.weights, refit.bias)
        estimate = Section.of(replace(refit.errors, counts=self.data.counts))
        return Method(refit.adjustment, method.loss, estimate=estimate, auto=refit.settings)

    def restore(self, method: Method, folder: Path) -> Model:
        network, test = Network(self.encoder, self.data.class_names, self._design(method.loss())), self.data.test
        assert test is not None
        if self.refit:
            network.make_linear()
        network.load_state_dict(network.completed(read_torch(folder / NETWORK_MODEL)))
        network.to(self.trainer.devices()[0])
        with working("Scoring"):
            return self._model(network, (network.features(self.data.train.inputs), network.features(test.inputs)), {})

    def _model(self, network: Network, features: tuple[Array, Array], report: SolverReport) -> Model:
        data, test, (train_scores, test_scores) = self.data, self.data.test, map(network.scores, features)
        stored = network.stored({name: tensor.cpu() for name, tensor in network.state_dict().items()})
        assert test is not None
        return Model(
            train_scores,
            lambda offsets: data.errors(test, test_scores, offsets),
            report,
            lambda folder: write_torch(folder / NETWORK_MODEL, stored),
        )
