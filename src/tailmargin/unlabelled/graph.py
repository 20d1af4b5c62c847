"""Coordinates in which the clusters of a set of rows stand out. No label is used, so they flatter no held-out score.

Near neighbours mostly share a class. So the directions in which neighbours differ are noise, and are played down, as
in discriminant analysis with each row's neighbours in place of its class. Each row is then averaged with those around
it, by diffusion over the graph of neighbours.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from tailmargin.checks import Array
from tailmargin.geometry.scaling import WIDE
from tailmargin.linalg import product, unit_rows

_COMPONENTS = 160  # the leading principal components that are kept
_NEIGHBOURS = 10
_ONE_SIDED_WEIGHT = 0.1  # of a link that only one of its ends counts among its neighbours, as between two clusters
_NOISE_SHRINKAGE = 4.0  # the noise's covariance gets this many times its mean variance added to its diagonal
_CARRIED = 0.8  # the share of a row's value that comes from its neighbours in each step of diffusion
_STEPS = 15  # after which 0.8 to that power, or 4%, is still to settle


def plain_coordinates(points: Any, seed: int) -> Array:
    """Return the dense or sparse `points` (n, d) as centred coordinates (n, k), along their leading directions.

    Wide rows are given a length of 1, since in an embedding a row's direction says more than its length.
    """
    from sklearn.utils.extmath import randomized_svd  # scikit-learn takes a second to import

    is_wide = points.shape[1] >= WIDE
    if not sparse.issparse(points):
        points = points - points.mean(axis=0)
    if points.shape[1] > _COMPONENTS:
        left, values, _ = randomized_svd(points, min(_COMPONENTS, points.shape[0]), n_iter=2, random_state=seed)
        points = left * values
    elif sparse.issparse(points):
        points = points.toarray()
    points = np.subtract(points, points.mean(axis=0), dtype=float)
    return unit_rows(points) if is_wide else points


def cluster_coordinates(plain: Array) -> Array:
    """Return the coordinates (n, k) in which clusters stand out, from the `plain` ones (n, k) of distinct rows."""
    if len(plain) <= _NEIGHBOURS:
        return plain
    if plain.shape[1] < WIDE:
        return diffused(plain, neighbour_graph(plain))
    stretched = unit_rows(_discriminant_coordinates(plain, neighbour_graph(plain)))
    return unit_rows(diffused(stretched, neighbour_graph(stretched)))


def neighbour_graph(points: Array) -> Any:
    """Return the sparse and symmetric weights (n, n) of the links between the `points` (n, k) and their neighbours."""
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=_NEIGHBOURS, algorithm="brute").fit(points)
    links = sparse.csr_array(search.kneighbors_graph())
    return links.minimum(links.T) + _ONE_SIDED_WEIGHT * (links + links.T)


def diffused(values: Array, graph: Any) -> Array:
    """Return `F` (n, k) that nearly solves `F = a·W·F + (1 - a)·values`, where `W` averages a row's neighbours."""
    averaging = sparse.diags_array(1 / graph.sum(axis=1)) @ graph
    result = values
    for _ in range(_STEPS):
        result = _CARRIED * (averaging @ result) + (1 - _CARRIED) * values
    return result


def _discriminant_coordinates(points: Array, graph: Any) -> Array:
    """Return the `points` (n, k) along axes that are stretched as far as neighbours agree along them."""
    scaling = sparse.diags_array(graph.sum(axis=1) ** -0.5)
    shared = product(points.T, scaling @ graph @ scaling @ points)
    noise = product(points.T, points) - shared
    noise += _NOISE_SHRINKAGE * max(noise.diagonal().mean(), 1e-12) * np.eye(len(noise))
    signal_to_noise, axes = eigh(shared, noise)
    signal_shares = signal_to_noise.clip(0) / (1 + signal_to_noise.clip(0))
    return product(points, axes * signal_shares**0.25)
