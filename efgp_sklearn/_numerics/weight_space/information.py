"""Fisher's information about theta, where the weight-space system has a factor.

Theta changes K by ``Phi L Phi'``, and the noise s2 by d. For
``H = Phi' inverse(C) Phi``,

    2 F_ij = tr(L_i H L_j H) + (d_j tr(L_i H (I - H)) + the same for i) / s2
             + d_i d_j (N - 2 tr H + tr H H) / s2**2.
"""

from __future__ import annotations

import numpy as np

from ..fourier.hartley import Array
from .factored import FactoredSystem
from .sensitivity import Tangents


def factored_information(
    system: FactoredSystem,
    tangents: Tangents,
    by_noise: Array,
    count: float,
    covariates: Array,
) -> tuple[Array, Array]:
    """Return the information (p, p) of so many rows, for one output.

    ``by_noise`` (p,) is d / s2. The weights B (c, size) of mixed covariates take their
    part out of H, and each ``B L B'`` (p, c, c) is returned too.
    """
    places = system.places
    covariates = covariates[:, places]
    told = system.told() - covariates.T @ covariates

    def moved(weights: Array) -> Array:
        """Return (p, k, places) each L times some weights (k, places)."""
        whole, each = np.zeros(system.prior.size), []
        for row in weights:
            whole[places] = row
            each.append(tangents.weight_moves(whole)[:, places])
        return np.reshape(each, (len(weights), len(by_noise), len(places))).swapaxes(
            0, 1
        )

    changes = moved(told)
    of_weights = np.einsum("pij,qji->pq", changes, changes)
    traces = np.einsum("pii->p", changes) - np.einsum("pij,ji->p", changes, told)
    across = np.outer(traces, by_noise)
    of_noise = np.outer(by_noise, by_noise) * (
        count - 2 * np.trace(told) + np.vdot(told, told)
    )
    return (of_weights + across + across.T + of_noise) / 2, moved(
        covariates
    ) @ covariates.T
