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


class DampedWaves:
    """The kernel at some lags, which are not negative, and its derivatives.

    Parameters
    ----------
    ends : pair of ndarray, optional
        Places (n,) and (m,) whose distances the lags are. The waves then follow from
        those at the places, which is several times quicker.
    """

    def __init__(
        self, lags: Array, quality: float, ends: tuple[Array, Array] | None = None
    ) -> None:
        self._lags, self._damping = lags, 0.5 / quality
        damping = self._damping
        self._square = (1 - damping) * (1 + damping)
        root = np.sqrt(abs(self._square))
        # These are cos(d x) and sin(d x) / d, each times exp(-c x).
        if damping < 1:
            if ends is None:
                cosine, sine = np.cos(root * lags), np.sin(root * lags) / root
            else:
                (a, b), (x, y) = (np.exp(1j * root * end) for end in ends), ends
                left = np.column_stack([a.real, a.imag])
                cosine, sine = left @ [b.real, b.imag], left @ [-b.imag, b.real]
                sine *= np.where(x[:, None] < y, -1 / root, 1 / root)
            decay = np.maximum(-damping * lags, -300)
            cosine *= np.exp(decay, out=decay)
            sine *= decay
        else:
            # In this form neither a large nor a critical damping loses digits.
            slow = np.exp(np.maximum(-lags / (damping + root), -300))
            sine = -np.expm1(-2 * root * lags) / (2 * root) if root else lags
            cosine, sine = slow * (1 - root * sine), slow * sine
        self._cosine, self._sine = cosine, sine

    @classmethod
    def between(cls, x: Array, y: Array, quality: float) -> DampedWaves:
        """Return the waves (n, m) between two sets of places, in radians."""
        return cls(np.abs(x[:, None] - y), quality, (x, y))

    def values(self) -> Array:
        """Return the kernel."""
        return self._cosine + self._damping * self._sine

    def slopes(self) -> tuple[Array, Array]:
        """Return its derivatives by the logs of period and quality."""
        lags, damping, square = self._lags, self._damping, self._square
        by_quality = lags * self._cosine - self._sine
        by_quality *= damping / (square or 1)
        # That difference cancels where little of a wave has passed.
        near = lags < 0.1 / np.sqrt(abs(square) + 1e-300)
        x, z = lags[near], square * lags[near] ** 2
        decay = damping * np.exp(np.maximum(-damping * x, -300))
        by_quality[near] = -decay * x * x * x * (1 / 3 - z / 30 + z * z / 840)
        return lags * self._sine, by_quality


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
    return np.exp(_STEP * np.arange(first, last + 1, dtype=float))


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
