"""`dataset=gmm`: a Gaussian mixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array, choice, class_counts, vector
from tailmargin.datasets.draws import PROFILES, class_indices, profile_counts
from tailmargin.examples.labelled import Examples
from tailmargin.exceptions import InputError
from tailmargin.experiment.data import Data
from tailmargin.experiment.options.datasets import Source
from tailmargin.experiment.shared import Shared
from tailmargin.option import key
from tailmargin.theory.mixture import Mixture
from tailmargin.theory.simulate import Sample


@dataclass(frozen=True, kw_only=True)
class Simulated(Source):
    names = ("gmm",)

    profile: str = key(choice, PROFILES[:-1])
    signals: float | Sequence[float] | None
    dim: float
    gram: Sequence[Sequence[float]] | None
    spectrum: float | Sequence[float]
    noise: float | Sequence[float]

    def load(self, shared: Shared, undersample: bool, linear: bool, indices: Array | None = None) -> Data:
        return shared.get("data", (self, undersample, linear), lambda: self._draw(undersample, linear))

    def _draw(self, undersample: bool, linear: bool) -> Data:
        names, mixture = self._mixture()
        counts = mixture.counts
        if undersample:
            mixture = mixture.with_counts(np.full(len(counts), counts.min()))
        sample = Sample.draw(mixture, self.seed)
        if linear:
            train = Examples.of(sample.features, sample.labels, names)
            return Data(train, None, name=self.name, counts=counts, sample=sample)
        train = Examples.of(np.pad(sample.features, ((0, 0), (0, 1))), sample.labels, names)
        test = Examples.of(*sample.test_points(self.tested(len(counts), 1), self.seed), names)
        return Data(train, test, name=self.name, counts=counts, sample=sample)

    def _mixture(self) -> tuple[list[str], Mixture]:
        gram = self.gram
        signals = self.signals if gram is None else None
        if self.counts is not None:
            counts = class_counts("dataset.counts", self.counts)
            if (self.profile, self.n_max, self.ratio) != ("exponential", 200, 40):
                raise InputError(
                    "dataset.profile, n_max and ratio have no effect while dataset.counts is set, as it is by "
                    "default for gmm. Add dataset.counts=null."
                )
        else:
            classes = next((len(given) for given in (gram, signals, self.noise) if isinstance(given, list)), 4)
            counts = profile_counts(self.profile, classes, self.n_max, self.ratio)
        if isinstance(signals, list) and len(vector("dataset.signals", signals, least=0)) != len(counts):
            raise InputError(
                f"dataset.signals has {len(signals)} entries and dataset.counts has {len(counts)}. "
                "Give one of each for every class."
            )
        try:
            mixture = Mixture(counts, signals, self.dim, gram, self.spectrum, self.noise)
        except InputError as error:
            raise InputError(f"dataset.{error}" if str(error)[0].islower() else str(error)) from None
        names = [str(k) for k in range(len(counts))]
        if self.classes is None:
            return names, mixture
        kept = class_indices(names, self.classes)
        inner = mixture.gram[np.ix_(kept, kept)]
        of_kept = Mixture(counts[kept], None, mixture.dim, inner, self.spectrum, mixture.noise[kept])
        return [names[k] for k in kept], of_kept
