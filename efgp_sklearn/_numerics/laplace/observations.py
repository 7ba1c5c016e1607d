"""The rows' log likelihood as a function of the field, and its quadratic expansion.

A row's latent value is the field, an offset, and any white noise of the kernel. That
noise is the row's own, so Laplace's approximation integrates it out row by row, and the
solvers see only the field.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fourier.hartley import Array
from .families import Family

# A row tells at least this share of the mean precision, which keeps its target within
# double precision, and does not move the mode.
_LEAST_PRECISION = 1e-9
# Newton's steps for a row's white noise, and the squared step in its own deviations
# that ends them. Differences by the hyperparameters need all those digits.
_MOST_STEPS, _SETTLED = 200, 1e-20
# The shares of Newton's step that are tried.
STEP_LENGTHS = 0.5 ** np.arange(40, dtype=float)


@dataclass(frozen=True)
class Expansion:
    """Each row's log likelihood about a field. All arrays are (n,).

    Attributes
    ----------
    values : ndarray
        With the row's white noise at its own mode.
    widths : ndarray
        What integrating that noise out adds to the marginal likelihood.
    """

    field: Array
    values: Array
    slopes: Array
    precisions: Array
    widths: Array

    @property
    def targets(self) -> Array:
        """The y of the Gaussian rows that have this expansion."""
        return self.field + self.slopes / self.precisions

    @property
    def peak(self) -> float:
        """The greatest sum of the expansions, with the widths."""
        peaks = self.values + self.slopes**2 / self.precisions / 2
        return float(np.sum(peaks + self.widths))

    def pulls_at(self, field: Array) -> Array:
        """Return the expansion's slopes; at a regression's mean, they are its duals."""
        return self.slopes - self.precisions * (field - self.field)

    def misses(self, true: Expansion) -> Array:
        """Return how far each target moves, if a regression's mean is expanded anew.

        The next step of Newton's method is these, smoothed.
        """
        return (true.slopes - self.pulls_at(true.field)) / true.precisions


@dataclass(frozen=True)
class Observations:
    """Rows of a family, with their y and positive weights (n,).

    Attributes
    ----------
    white : float or ndarray of shape (n,)
        The variance of each row's white noise.
    """

    family: Family
    y: Array
    weights: Array
    offset: float = 0.0
    white: float | Array = 0.0

    @property
    def _exposures(self) -> Array:
        return self.weights if self.family.has_exposure else np.ones(len(self.y))

    @property
    def _repeats(self) -> Array | float:
        return 1.0 if self.family.has_exposure else self.weights

    def rough_field(self, centre: float) -> Array:
        """Return the field from each row alone; see `Family.rough_latent`."""
        return self.family.rough_latent(self.y, self._exposures, centre) - self.offset

    def unbiased_field(self, centre: float) -> Array:
        """Return the `rough_field` about its mean, over its slope by the true one."""
        field = self.rough_field(centre)
        slope = self.family.rough_slope(centre, float(np.median(self._exposures)))
        return (field - np.average(field, weights=self.weights)) / slope

    def _with_noise(self, rows: Array | slice, base: Array, noise: Array) -> Array:
        """Return some rows' log density, with that of their white noise at its peak."""
        white = np.broadcast_to(self.white, len(self.y))[rows] + 1e-300
        own = self.family.log_density(self.y[rows], self._exposures[rows], base + noise)
        return own - noise**2 / white / 2

    def _climbed(self, base: Array, noise: Array) -> Array:
        """Return the white noise at the mode that Newton's steps reach from a start."""
        white, exposures = np.broadcast_to(self.white, len(base)), self._exposures
        rows, noise = np.flatnonzero(white), np.where(white, noise, 0.0)
        for _ in range(_MOST_STEPS):
            given = self.y[rows], exposures[rows], base[rows] + noise[rows]
            slopes, curvatures = self.family.derivatives(*given)
            curvatures = curvatures + 1 / white[rows]
            steps = (slopes - noise[rows] / white[rows]) / curvatures
            gains = curvatures * steps**2
            # Only a long step can overshoot, and rounding hides a short one's gain.
            long = np.flatnonzero((gains > 1e-4) | (np.abs(steps) > 0.1))
            before = self._with_noise(rows[long], base[rows[long]], noise[rows[long]])
            for _ in STEP_LENGTHS:
                own = rows[long]
                worse = (
                    self._with_noise(own, base[own], noise[own] + steps[long]) < before
                )
                if not len(long := long[worse]):
                    break
                steps[long], before = steps[long] / 2, before[worse]
            noise[rows] += steps
            moving = np.abs(steps) > 1e-14 * np.abs(base[rows] + noise[rows])
            if not len(rows := rows[moving & (gains > _SETTLED)]):
                break
        return noise

    def latent(self, field: Array) -> tuple[Array, Array]:
        """Return the latent values, and one repeat's log likelihood there."""
        base, family = field + self.offset, self.family
        if not np.any(self.white):
            return base, family.log_density(self.y, self._exposures, base)
        # The noise may explain nothing of a row, or else all of it.
        none = np.zeros(len(base))
        whole = family.rough_latent(self.y, self._exposures, self.offset) - base
        if not family.is_concave:
            none, whole = self._climbed(base, none), self._climbed(base, whole)
        each = [self._with_noise(slice(None), base, noise) for noise in (none, whole)]
        noise = self._climbed(base, np.where(each[1] > each[0], whole, none))
        return base + noise, self._with_noise(slice(None), base, noise)

    def expansion(self, field: Array, for_step: bool = False) -> Expansion:
        """Return that of the approximation, or else that for a step to the mode."""
        (latent, values), repeats = self.latent(field), self._repeats
        slopes, curvatures = self.family.derivatives(self.y, self._exposures, latent)
        curvatures = curvatures if for_step else self.family.precision(curvatures)
        slopes, ratios = repeats * slopes, self.white * curvatures
        precisions = repeats * curvatures / (1 + ratios)
        least = _LEAST_PRECISION * precisions.mean() + 1e-100
        precisions = np.maximum(precisions, least)
        widths = -repeats * np.log1p(ratios) / 2
        return Expansion(field, repeats * values, slopes, precisions, widths)

    def gain(self, here: Expansion, mean: Array, length: float) -> float:
        """Bound from below what a share of the step to a regression's mean gains.

        The log posterior of a Gaussian expansion gains ``(t - t**2 / 2) d' (P +
        inverse(K)) d`` by a share t of the step d. The bound leaves out K, and adds the
        true likelihood less the expansion. So it needs no more than the rows.
        """
        step = length * (mean - here.field)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._repeats * self.latent(here.field + step)[1]
            found = np.sum(values - here.values - here.pulls_at(mean) * step)
        # Rounding must not refuse the last, tiny steps.
        return float(
            np.nan_to_num(found, nan=-np.inf) + 1e-13 * np.abs(here.values).sum()
        )
