"""A network that is fine-tuned."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import torch

from tailmargin.adjustment import Adjustment
from tailmargin.checks import Array
from tailmargin.data.images import Images
from tailmargin.encoders.encoder import Encoder
from tailmargin.exceptions import InputError
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.model import Method, Model
from tailmargin.experiment.problem import Problem
from tailmargin.margin.space import Space
from tailmargin.runs.folder import NETWORK_MODEL
from tailmargin.runs.results import INITIAL_FEATURES, Section, SolverReport
from tailmargin.terminal import working
from tailmargin.training.callbacks import read_torch, write_torch
from tailmargin.training.finetune import FineTuning, Recipe
from tailmargin.training.network import Network
from tailmargin.training.settings import Job
from tailmargin.training.trainer import fitted


@dataclass(frozen=True, eq=False)
class NetworkLearner:
    """`arguments` are Lightning's."""

    data: Data
    images: tuple[Images, Images]
    encoder: Encoder
    recipe: Recipe
    head_only: bool
    templates: Sequence[str] | None
    arguments: dict[str, Any]
    device: str

    @cached_property
    def features(self) -> Array:
        return self.encoder.features(self.images[0], self.device)

    def tuned(self, method: str, objective: str, seed: int) -> NoReturn:
        raise InputError(
            "loss.tuning=auto needs backbone=linear or backbone=rbf. Use encoder=clip or encoder=timm with one."
        )

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        """For a linear model on what the head sees before training. A small ridge stands for stopping early."""
        X, rho = self._network(False).head_inputs(torch.from_numpy(self.features)).numpy(), self.recipe.rho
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
        network = self._network(loss.cosine)
        if loss.cosine and self.encoder.zero_shot is None:
            network.start_from_class_means(self.features, train.labels)
        if self.head_only and not self.recipe.augment:  # the features never change
            train, test = (
                replace(train, inputs=self.features),
                replace(test, inputs=self.encoder.features(self.images[1], self.device)),
            )

        def measure(scores: Array) -> dict[str, float]:
            return Section.of(data.errors(test, scores, method.adjustment.offsets)).metrics("test", data.class_names)

        module, start = FineTuning(network, train, test, loss, self.recipe, measure), time.perf_counter()
        with fitted(module, self.arguments, job, theory) as trainer, working("Scoring"):
            scores = module.scores(train), module.scores(test)
        loss.set_progress(1.0)
        with torch.no_grad():
            losses = loss.cpu().double().losses(torch.from_numpy(scores[0]), torch.from_numpy(train.labels))
        report = SolverReport(seconds=time.perf_counter() - start, steps=trainer.global_step, loss=float(losses.mean()))
        return self._model(network, *scores, report)

    def restore(self, method: Method, folder: Path) -> Model:
        network = self._network(method.loss().cosine)
        network.load_state_dict(read_torch(folder / NETWORK_MODEL)["state_dict"])
        with working("Scoring"):
            train_scores, test_scores = map(network.to(self.device).scores, self.images)
        return self._model(network, train_scores, test_scores, {})

    def _network(self, cosine: bool) -> Network:
        return Network(self.encoder, self.data.class_names, self.recipe.rho, cosine, self.head_only, self.templates)

    def _model(self, network: Network, train_scores: Array, test_scores: Array, report: SolverReport) -> Model:
        data, test, state = (
            self.data,
            self.data.test,
            {name: tensor.cpu() for name, tensor in network.state_dict().items()},
        )
        assert test is not None
        return Model(
            train_scores,
            lambda offsets: data.errors(test, test_scores, offsets),
            report,
            lambda folder: write_torch(folder / NETWORK_MODEL, {"state_dict": state}),
        )
