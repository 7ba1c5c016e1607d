"""Fisher's information about theta, in weight space.

Theta changes K by ``Phi L Phi'``, and the noise s2 by d. For
``H = Phi' inverse(C) Phi``,

    2 F_ij = tr(L_i H L_j H) + (d_j tr(L_i H (I - H)) + the same for i) / s2
             + d_i d_j (N - 2 tr H + tr H H) / s2**2.

``by_noise`` (p,) is d / s2.
"""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from ..solver.cg import row_dots
from .factored import FactoredSystem
from .iterative import IterativeSystem
from .sensitivity import Tangents

# The share of a vector's squared length that a product with H may miss.
_SOLVE_SHARE = 1e-5


def _from_traces(
    of_weights: Array, across: Array, of_noise: float, by_noise: Array
) -> Array:
    """Return F from its three sets of traces (p, p), (p,) and ()."""
    mixed = np.outer(across, by_noise)
    return (of_weights + mixed + mixed.T + of_noise * np.outer(by_noise, by_noise)) / 2


def factored_information(
    system: FactoredSystem, tangents: Tangents, by_noise: Array, count: float
) -> Array:
    """Return the information (p, p) of so many rows, for one output."""
    places, told = system.places, system.told()
    whole, changes = np.zeros(system.prior.size), np.empty((len(by_noise), *told.shape))
    for index, row in enumerate(told):
        whole[places] = row
        changes[:, index] = tangents.weight_moves(whole)[:, places]
    return _from_traces(
        np.einsum("pij,qji->pq", changes, changes),
        np.einsum("pii->p", changes) - np.einsum("pij,ji->p", changes, told),
        count - 2 * np.trace(told) + np.vdot(told, told),
        by_noise,
    )


def covariates_information(
    system: FactoredSystem | IterativeSystem,
    tangents: Tangents,
    by_noise: Array,
    weights: Array,
) -> tuple[Array, Array, bool]:
    """Return how F (p, p) changes where covariates turn H into ``H - B' B``.

    B (c, size) holds the mixed covariates' weights. Each ``B L B'`` (p, c, c) is
    returned too, and whether the solves converged.
    """
    n_theta, overlaps, converged = len(by_noise), weights @ weights.T, True
    forms, products = [], np.zeros((n_theta + 1, n_theta + 1))
    for row in weights:
        vectors = np.vstack([tangents.weight_moves(row), row])
        allowed = _SOLVE_SHARE * row_dots(vectors, vectors) / system.noise**2 + 1e-300
        solved, done = system.solve(vectors, allowed)
        products += vectors @ (vectors - system.noise * solved).T
        forms.append(vectors[:-1] @ weights.T)
        converged &= done
    each, products = np.stack(forms, axis=1), (products + products.T) / 2
    change = _from_traces(
        np.einsum("pij,qji->pq", each, each) - 2 * products[:-1, :-1],
        2 * products[:-1, -1]
        - np.einsum("pij,ji->p", each, np.eye(len(weights)) + overlaps),
        2 * np.trace(overlaps) - 2 * products[-1, -1] + np.vdot(overlaps, overlaps),
        by_noise,
    )
    return change, each, converged
