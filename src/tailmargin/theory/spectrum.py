"""The eigenvalues of the noise's covariance, which sum to 1. They are a power law's exponent, or all of them (d,)."""

import numpy as np
from numpy.typing import ArrayLike

from tailmargin.checks import Array, number, vector
from tailmargin.exceptions import InputError

Spectrum = float | Array

_STEEPEST = 3.0  # Under a larger exponent, a few hundred examples have a kernel that is singular to rounding.
_BAND = 0.05  # the width of a band, in the logarithm of the eigenvalue or of its index


def checked_spectrum(spectrum: ArrayLike, dim: int) -> Spectrum:
    """Return an exponent as it is, and a list of `dim` eigenvalues scaled to sum to 1."""
    if np.isscalar(spectrum):
        exponent = number("spectrum", spectrum, least=0)
        if exponent > _STEEPEST:
            raise InputError(f"spectrum must be an exponent of at most {_STEEPEST:g}, or a list; got {exponent:g}.")
        return exponent
    if np.ndim(np.array(spectrum, dtype=object)) != 1 or not np.size(spectrum):
        raise InputError(f"spectrum must be an exponent, or a list of eigenvalues; got {spectrum!r}.")
    values = vector("spectrum", spectrum, above=0)
    if len(values) != dim:
        raise InputError(f"spectrum has {len(values)} eigenvalues and dim is {dim}. Give one for each dimension.")
    values = values / values.sum()
    values.flags.writeable = False
    return values


def is_flat(spectrum: Spectrum) -> bool:
    return not np.ptp(spectrum) if np.ndim(spectrum) else not spectrum


def eigenvalues(spectrum: Spectrum, dim: int) -> Array:
    """Return all the eigenvalues (d,)."""
    if isinstance(spectrum, np.ndarray):
        return spectrum
    values = np.arange(1.0, dim + 1) ** -spectrum
    return values / values.sum()


def bands(spectrum: Spectrum, dim: int) -> tuple[Array, Array]:
    """Return the mean eigenvalue (b,) and the number of axes (b,) of each band of nearly equal eigenvalues.

    A power law has a few hundred at any dimension.
    """
    if is_flat(spectrum):
        return np.array([1 / dim]), np.array([float(dim)])
    if isinstance(spectrum, np.ndarray):
        _, band, sizes = np.unique(np.round(np.log(spectrum) / _BAND), return_inverse=True, return_counts=True)
        return np.bincount(band, spectrum) / sizes, sizes.astype(float)
    lasts = np.unique(np.append(np.exp(np.arange(0, np.log(float(dim)), _BAND)).round(), float(dim)))
    sizes = np.diff(lasts, prepend=0)
    values = (lasts - (sizes - 1) / 2) ** -spectrum
    return values / (values @ sizes), sizes
