"""The data model (`eq:x-given-y-distribution`, `eq:model-scaling`)."""

import math
from collections.abc import Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailmargin.checks import Array, class_counts, vector, whole
from tailmargin.exceptions import InputError
from tailmargin.theory.spectrum import Spectrum, checked_spectrum, is_flat


@dataclass(frozen=True, init=False, eq=False)
class Mixture:
    """A Gaussian for each class, which by default is the paper's data model.

    Class `y` has `counts[y]` training points from `N(mu_y, noise[y]²·diag(spectrum))`, with
    `‖mu_y‖² = signals[y]/sqrt(dim)`. The parameters are attributes of the same names.

    Parameters
    ----------
    counts : array of shape (c,)
        The classes' training sizes.
    signals : float or array of shape (c,), optional
        The classes' signals, or one for all. The paper's run from 0.1 (hard) to 2 (easy). With `gram` they may be left
        out.
    dim : int, optional
        The dimension. It defaults to 100,000, or to the length of a listed `spectrum`.
    gram : array of shape (c, c), optional
        The inner products of the class means. Without it, the means are orthogonal.
    spectrum : float or array of shape (dim,)
        The noise's eigenvalues: an exponent `a` up to 3 for `j^-a`, or a list. They are scaled to sum to 1. Unless they
        are equal, the means point in random directions.
    noise : float or array of shape (c,)
        The classes' noise deviations, or one for all, as multiples of the paper's.

    Examples
    --------
    >>> import tailmargin as tm
    >>> tm.Mixture(counts=[5, 50], signals=[0.5, 0.2], dim=10_000).squared_norms
    array([0.005, 0.002])
    """

    counts: Array
    signals: Array
    dim: int
    gram: Array
    spectrum: Spectrum
    noise: Array

    def __init__(
        self,
        counts: ArrayLike,
        signals: ArrayLike | None = None,
        dim: float | None = None,
        gram: ArrayLike | None = None,
        spectrum: ArrayLike = 0.0,
        noise: ArrayLike = 1.0,
    ) -> None:
        counts = class_counts("counts", counts)
        if dim is None:
            dim = len(spectrum) if isinstance(spectrum, Sized) and not np.isscalar(spectrum) else 100_000
        dim = whole("dim", dim)
        c = len(counts)
        if dim < c:
            raise InputError(f"dim must be at least the number of classes, {c}; got {dim}.")
        inner = None if gram is None else _checked_gram(gram, c)
        if signals is None:
            if inner is None:
                raise InputError("signals is missing. Give one for each class, or the gram matrix of the means.")
            signals = np.diag(inner) * math.sqrt(dim)
        signals = _for_each_class("signals", signals, c, least=0)
        if inner is None:
            inner = np.diag(signals / math.sqrt(dim))
        elif not np.allclose(np.diag(inner) * math.sqrt(dim), signals, rtol=1e-6, atol=0):
            raise InputError(
                "The diagonal of gram must equal signals/sqrt(dim). Leave signals out to take them from gram."
            )
        inner.flags.writeable = False
        spectrum = checked_spectrum(spectrum, dim)
        noise = _for_each_class("noise", noise, c, above=0)
        vars(self).update(counts=counts, signals=signals, dim=dim, gram=inner, spectrum=spectrum, noise=noise)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle. One from before the noise could be chosen has the paper's."""
        vars(self).update({"spectrum": 0.0, "noise": np.ones(len(state["counts"]))} | state)

    def with_counts(self, counts: ArrayLike) -> "Mixture":
        """Give the same classes other training sizes.

        Parameters
        ----------
        counts : array of shape (c,)
            The new sizes.

        Returns
        -------
        Mixture
            The new mixture.
        """
        return Mixture(counts, self.signals, self.dim, self.gram, self.spectrum, self.noise)

    @property
    def has_papers_noise(self) -> bool:
        """Whether the noise is `N(0, I/dim)` in every class."""
        return is_flat(self.spectrum) and bool((self.noise == 1).all())

    @property
    def squared_norms(self) -> Array:
        """The squared norm `‖mu_y‖²` of each class's mean, of shape (c,)."""
        return np.diag(self.gram)

    @property
    def xi(self) -> Array:
        """The expected squared norm of each class's sample mean (`eq:approximated_covariance`)."""
        return self.squared_norms + 1 / self.counts

    @cached_property
    def orthogonal(self) -> bool:
        """Whether the class means are orthogonal."""
        return np.count_nonzero(self.gram) == np.count_nonzero(self.squared_norms)

    @cached_property
    def means(self) -> Array:
        """The class means as the rows of a matrix (c, c), in the first c coordinates."""
        if self.orthogonal:
            return np.sqrt(self.gram)
        values, vectors = np.linalg.eigh(self.gram)
        return vectors * np.sqrt(np.maximum(values, 0))


def checked_mixture(mixture: object) -> Mixture:
    if not isinstance(mixture, Mixture):
        raise InputError(f"mixture must be a tailmargin.Mixture, got {type(mixture).__name__}.")
    return mixture


def _for_each_class(name: str, values: ArrayLike, classes: int, **limits: float) -> Array:
    """Return the `values` (c,), of which one may stand for all."""
    result = vector(name, [values] * classes if np.isscalar(values) else values, **limits)
    if len(result) != classes:
        raise InputError(f"{name} has {len(result)} entries and counts has {classes}. Give one for each class.")
    return result


def _checked_gram(gram: ArrayLike, classes: int) -> Array:
    """Return `gram` made exactly symmetric, after checking that it can hold the inner products of the means."""
    try:
        inner = np.array(gram, dtype=float)
    except (TypeError, ValueError):
        inner = np.empty(0)
    if inner.shape != (classes, classes) or not np.isfinite(inner).all():
        raise InputError(f"gram must be a {classes} by {classes} matrix of finite numbers, one row for each class.")
    tolerance = 1e-9 * np.abs(inner).max()
    if np.abs(inner - inner.T).max() > tolerance or np.linalg.eigvalsh(inner)[0] < -tolerance:
        raise InputError("gram must be symmetric and positive semi-definite, as inner products are.")
    return (inner + inner.T) / 2
