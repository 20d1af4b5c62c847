"""`dataset=table loss.tuning=auto solver=exact`, whose model is that of `tailmargin fit` on the same rows."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tailmargin.adjustment import Adjustment
from tailmargin.auto.encoding import Encoded
from tailmargin.auto.fit import Fit, fit_model
from tailmargin.auto.options import FitOptions
from tailmargin.checks import Array
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.examples.labelled import Examples
from tailmargin.experiment import prediction
from tailmargin.experiment.data import Data
from tailmargin.experiment.features import Features
from tailmargin.experiment.learner import Estimate, Method, Trained, Tuned
from tailmargin.experiment.problem import solver_report, summary_of
from tailmargin.model.model import Model
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.spelling import CONFIG_KEYS
from tailmargin.terminal import working
from tailmargin.training.settings import CurveOptions, Job


def tune_on_table(data: Data, features: Features | None, options: FitOptions) -> Tuned:
    """Return the fit of the run's training rows, or of their `features` if it has texts or images."""
    examples = data.train.take(data.file_order)
    encoded = None
    if features is not None and features.unweighted is not None:
        encoded = features.unweighted
        features = None  # the fit weighs the parts itself
    elif features is not None:
        encoded = Encoded(features.reader, features.train[data.file_order])
    start = time.perf_counter()
    with working("Fitting") as progress:
        fit = fit_model(examples, options, progress, CONFIG_KEYS, encoded)
    learner = FittedTable(data, features, fit, time.perf_counter() - start)
    return Tuned(learner, fit.adjustment, Estimate(fit.errors, fit.held_out, examples.origin), fit.model.settings_)


@dataclass(frozen=True, eq=False)
class FittedTable:
    """A learner whose model is already there, in a `fit` that took so many `seconds`."""

    data: Data
    encoded: Features | None
    fit: Fit
    seconds: float

    @property
    def pretrained(self) -> SavedEncoder | None:
        reader = self.fit.model.reader
        return reader.saved if isinstance(reader, EncoderReader) else None

    def tuned(self, method: str, objective: str, seed: int) -> Tuned:
        raise NotImplementedError("It is tuned already.")

    def encode(self) -> None:
        """Do nothing, since the fit has encoded all there is."""

    def predict(self, adjustment: Adjustment, class_means: bool) -> prediction.Prediction:
        tuner = self.fit.tuner
        labels = np.argsort(self.fit.tuner_classes)[tuner.labels]
        summary = partial(summary_of, tuner.best.space, labels)
        if class_means:
            return prediction.from_class_means(summary(), adjustment, tuner.rho, tuner.best.ridge)
        return prediction.from_held_out(self.fit.held_out, tuner.best.space, summary)

    def train(self, method: Method, job: Job, options: CurveOptions) -> Trained:
        data = self.data
        test = data.test
        assert test is not None
        scorer = self.fit.model.scorer
        model = replace(self.fit.model, scorer=replace(scorer, offsets=np.zeros(len(data.counts))))
        features = self.encoded
        with working("Scoring"):
            train_scores = _scores(model, data.train, None if features is None else features.train)
            test_scores = _scores(model, test, None if features is None else features.test)
        settings = model.settings_
        kernel = {"width": settings["width"], "ridge": settings["ridge"], "rho": self.fit.tuner.rho}
        if settings["rank"] is not None:
            kernel["rank"] = settings["rank"]
        report = solver_report(self.fit.tuner.best.fit, self.seconds)
        return Trained(model, train_scores, lambda offsets: data.errors(test, test_scores, offsets), report, kernel)


def _scores(model: Model, examples: Examples, features: Array | None) -> Array:
    """Return the model's scores (n, c) of some examples, from their `features` if those are known."""
    return model.scorer(model.reader.features(examples.inputs) if features is None else features)
