"""The driven damped oscillator, in closed form and as a mixture of Gaussians.

Lags are in radians of the undamped oscillation. With the damping c = 1 / (2 Q) and the
damped frequency d, where c**2 + d**2 = 1, the spectral density is a multiple of

    1 / (((w - d)**2 + c**2) ((w + d)**2 + c**2))
        = integral of exp(-u ((w - v d)**2 + d**2 (1 - v**2) + c**2)) u / 2 du dv,

over u > 0 and |v| < 1. That is a positive sum of Gaussians at the frequencies v d.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from ..fourier.hartley import Array
from .mixture import GaussianMixture

# The trapezoid rule in log u is good to 1e-11 at this step. What lies past these ends
# is smaller still: log u below the first, and u times the slowest decay above the last.
_STEP, _LEAST_LOG, _LAST_DECAY = 0.35, -22.0, 36.0
# Gauss's rule in v takes each number of nodes from that u on.
_NODES = {0.0: 1, 1e-3: 2, 3e-2: 4, 0.3: 7, 1.5: 12, 60.0: 6, 300.0: 4, 1e4: 2}
# The rule is made from this many samples of its weight.
_SAMPLES = leggauss(80)


def _damped_waves(phases: Array, quality: float) -> tuple[Array, Array]:
    """Return ``cos(d x)`` and ``sin(d x) / d``, each times ``exp(-c x)``."""
    damping = 0.5 / quality
    root = np.sqrt(abs((1 - damping) * (1 + damping)))
    if damping < 1:
        decay, angles = np.exp(np.maximum(-damping * phases, -300)), root * phases
        return decay * np.cos(angles), decay * np.sin(angles) / root
    # In this form neither a large nor a critical damping loses digits.
    slow = np.exp(np.maximum(-phases / (damping + root), -300))
    sine = -np.expm1(-2 * root * phases) / (2 * root) if root else phases
    return slow * (1 - root * sine), slow * sine


def correlation(phases: Array, quality: float) -> Array:
    """Return the kernel at lags that are not negative."""
    cosine, sine = _damped_waves(phases, quality)
    return cosine + 0.5 / quality * sine


def correlation_slopes(phases: Array, quality: float) -> tuple[Array, Array]:
    """Return the derivatives of `correlation` by the logs of period and quality."""
    (cosine, sine), damping = _damped_waves(phases, quality), 0.5 / quality
    square = (1 - damping) * (1 + damping)
    by_damping = (sine - phases * cosine) / (square or 1)
    # That difference cancels where little of a wave has passed.
    near = abs(square) * phases**2 < 1e-2
    x, z = phases[near], square * phases[near] ** 2
    decay = np.exp(np.maximum(-damping * x, -300))
    by_damping[near] = decay * x**3 * (1 / 3 - z / 30 + z**2 / 840)
    return phases * sine, -damping * by_damping


def _gauss_rule(spreads: Array, count: int) -> tuple[Array, Array]:
    """Return nodes and weights (n, count) in ``1 - v**2``, for ``0 < v < 1``.

    The weight function is ``exp(-spread (1 - v**2))``, for each of the spreads (n,).
    """
    reach = np.minimum(1, 45 / np.maximum(spreads, 1))[:, None]
    gaps = reach * (_SAMPLES[0] + 1) / 2
    places = gaps * (2 - gaps)
    masses = reach * _SAMPLES[1] / 2 * np.exp(-spreads[:, None] * places)
    total = masses.sum(axis=1, keepdims=True)
    # Lanczos's recurrence gives the Jacobi matrix of the weight's polynomials.
    jacobi = np.zeros((len(spreads), count + 1, count + 1))
    earlier, vector = np.zeros_like(masses), np.sqrt(masses / total)
    for j in range(count):
        jacobi[:, j, j] = np.sum(places * vector**2, axis=1)
        following = (places - jacobi[:, j, j, None]) * vector
        following -= jacobi[:, j, j - 1, None] * earlier
        jacobi[:, j + 1, j] = np.linalg.norm(following, axis=1)
        earlier, vector = vector, following / jacobi[:, j + 1, j, None]
    nodes, vectors = np.linalg.eigh(jacobi[:, :count, :count])
    return nodes, total * vectors[:, 0] ** 2


def _lattice(fastest: float, slowest: float) -> Array:
    """Return the nodes u for squared rates of decay. They stay put as those change."""
    first = np.floor((_LEAST_LOG - np.log(fastest)) / _STEP)
    last = np.ceil(np.log(_LAST_DECAY / slowest) / _STEP)
    return np.exp(_STEP * np.arange(first, last + 1))


@lru_cache(maxsize=64)
def oscillator_mixture(quality: float) -> GaussianMixture:
    """Return the kernel of a lag in radians."""
    damping = 0.5 / quality
    square = (1 - damping) * (1 + damping)
    if square <= 0:
        fast = damping + np.sqrt(-square)
        u = _lattice(fast**2, fast**-2)
        weights = np.exp(-u / fast**2) * special.exprel(-u * (fast**2 - fast**-2))
        shifts = np.zeros(len(u))
    else:
        lattice, parts = _lattice(1, damping**2), []
        rule = np.searchsorted(list(_NODES), lattice) - 1
        for index in np.unique(rule):
            own, count = lattice[rule == index], list(_NODES.values())[index]
            nodes, masses = _gauss_rule(own * square, count)
            parts.append([own.repeat(count), nodes.ravel(), masses.ravel()])
        u, nodes, masses = np.hstack(parts)
        weights = masses * np.exp(-u * damping**2)
        shifts = np.sqrt(square * (1 - nodes)) / (2 * np.pi)
    weights = weights * u**1.5
    return GaussianMixture(weights / weights.sum(), 0.5 / u[:, None], shifts)
