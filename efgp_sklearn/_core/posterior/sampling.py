"""Draws from the prior and the posterior at any number of points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..data.rows import Rows, chunks
from ..data.survey import Scaling, Survey
from ..fourier.grid import Box
from ..fourier.hartley import Array
from ..kernel.prior import Prior
from ..kernel.spectrum import Spectrum
from ..local.tree import Frame, Tree
from ..mean.fitting import fit_mean
from ..mean.forecast import Forecast
from ..plan.dataset import Dataset
from ..plan.ladder import Design, Ladder
from ..plan.planning import Planner
from ..resources import Settings

# The share of a draw's variance that may be finer than the grid, and drawn as white.
_WHITE_SHARE = 2e-3
_COMFORTABLE_MODES = 500_000
_BATCH_ENTRIES = 2**22
# Draws aim at 2% of the typical variance, which also serves a quarter of it.
_TOLERATED_CONTRAST = 4
_CHECKED_POINTS = 128


class PriorSampler:
    """Draws a kernel's functions at fixed points; ``variance`` sets the accuracy.

    Attributes
    ----------
    white_share : float
        The share of ``variance`` that is drawn without its correlation.
    """

    def __init__(
        self, spectrum: Spectrum, X: Array, variance: float, settings: Settings
    ) -> None:
        order = np.lexsort(X.T)
        distinct = np.r_[True, (X[order[1:]] != X[order[:-1]]).any(axis=1)]
        self._points = X[order[distinct]]
        self._inverse = np.empty(len(X), dtype=np.intp)
        self._inverse[order] = np.cumsum(distinct) - 1
        box = Box.around(X)
        if spectrum.densities:
            box = box.thickened()
        design = Design(box, len(self._points), len(self._points))
        planner = Planner(
            spectrum, design, variance, settings, 1e-2 * np.sqrt(variance)
        )
        ladder = planner.ladder
        rung = ladder.rung_where(ladder.tail, 1e-7 * variance)
        needed = ladder.rung_where(ladder.tail, _WHITE_SHARE * variance)
        fair = ladder.rung_where(ladder.tail, 25 * _WHITE_SHARE * variance)
        layout = planner.layout(fair)
        rung = min(rung, max(needed, planner.highest_rung(layout, max(len(X), 20_000))))
        rung = min(rung, max(fair, planner.highest_rung(layout, _COMFORTABLE_MODES)))
        grid = planner.grid(layout, planner.affordable(layout, rung))
        self.prior = Prior(spectrum, grid, layout.split)
        self.white_share = self.prior.tail / variance
        self._eps = float(
            np.clip(
                1e-4 * np.sqrt(variance / (spectrum.variance(X[:1])[0] + variance)),
                1e-14,
                1e-6,
            )
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` draws (n, count)."""
        weights = rng.standard_normal((count, self.prior.size))
        values = self.prior.evaluate(weights, self._points, self._eps)
        values += np.sqrt(self.prior.tail) * rng.standard_normal(values.shape)
        return values[self._inverse]

    def batches(self, count: int) -> list[slice]:
        """Return slices of ``count`` draws that are small enough to make at once."""
        width = max(16 * self.prior.size, len(self._inverse) // 4)
        return chunks(count, max(1, _BATCH_ENTRIES // width))


def sample_prior(
    spectrum: Spectrum,
    X: Array,
    count: int,
    rng: np.random.Generator,
    settings: Settings,
) -> tuple[Array, float]:
    """Return latent prior draws (n, count) and the share drawn as white noise."""
    spread = max(
        spectrum.variance_over(Box.around(X).extent),
        1e-10 * spectrum.stationary_variance,
    )
    sampler = PriorSampler(spectrum, X, spread or 1.0, settings)
    draws = np.empty((len(X), count))
    for batch in sampler.batches(count):
        draws[:, batch] = sampler.draw(batch.stop - batch.start, rng)
    return draws, sampler.white_share


def draws_from(covariance: Array, count: int, rng: Any) -> Array:
    """Return draws (n, count) from a covariance that may be singular; overwrites it."""
    # Pivoting stops where only rounding is left; a plain Cholesky would fail there.
    factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance.T, lower=1, overwrite_a=1)
    draws = np.empty((len(factor), count))
    draws[pivots - 1] = np.tril(factor[:, :rank]) @ rng.standard_normal((rank, count))
    return draws


def telling_points(X: Array, sites: Array, precisions: Array) -> Array:
    """Return a random few of X (n, d), and those next to the most precise sites."""
    chosen = np.random.default_rng(0).permutation(len(X))[:_CHECKED_POINTS]
    best = np.argsort(precisions)[-_CHECKED_POINTS:]
    best = best[precisions[best] > _TOLERATED_CONTRAST * np.quantile(precisions, 0.1)]
    if len(best):
        side = np.maximum(np.ptp(sites, axis=0), 1e-100)
        tree = KDTree(X / side, balanced_tree=False)
        chosen = np.union1d(
            chosen, tree.query(sites[best] / side, k=[1, 2])[1] % len(X)
        )
    return X[chosen]


def sample_deviations(
    spectrum: Spectrum,
    dataset: Dataset,
    noise: float,
    X: Array,
    count: int,
    rng: np.random.Generator,
    settings: Settings,
    posterior_variance: Callable[[Array], Array],
) -> tuple[Array, float]:
    """Return draws (n, count) of the posterior less its mean, and their error.

    Such a draw is a prior draw less the posterior mean that noisy observations of
    that draw would give (Matheron's rule).
    """
    if not (spectrum.stationary_variance or spectrum.constant or spectrum.slope):
        return np.zeros((len(X), count)), 0.0
    ladder = Ladder(spectrum, dataset.design, dataset.typical_noise(noise))
    sites = dataset.sites(noise, ladder)
    tree = Tree(Frame(sites, ladder), noise).pruned(20_000, coarsest=0.7)
    points, weights = tree.points[tree.leaves], tree.weights[tree.leaves]
    floor = 1e-10 * spectrum.stationary_variance + 1e-300
    least = posterior_variance(telling_points(X, sites.points, sites.weights)).min()
    variance = max(
        min(ladder.variance, _TOLERATED_CONTRAST * (least + spectrum.white)), floor
    )
    sampler = PriorSampler(spectrum, np.vstack([points, X]), variance, settings)
    draws, error = np.empty((len(X), count)), sampler.white_share
    for batch in sampler.batches(count):
        prior = sampler.draw(batch.stop - batch.start, rng)
        observed = prior[: len(points)]
        observed += np.sqrt(noise / weights)[:, None] * rng.standard_normal(
            observed.shape
        )
        rows = Rows(points, observed, weights)
        survey = Survey.of(rows)
        spread = np.sqrt(spectrum.stationary_variance + variance)
        ones = np.ones(observed.shape[1])
        box = survey.box.thickened() if spectrum.densities else survey.box
        pseudo = Dataset.of(rows, survey, Scaling(0 * ones, ones, spread * ones), box)
        # An error of a seventh of the spread adds two percent to the variance.
        tol = np.sqrt(variance) / spread / 7
        mean = fit_mean(
            Forecast.of(spectrum, pseudo, noise, replace(settings, tol=tol, verbose=0))
        )
        draws[:, batch] = prior[len(points) :] - mean.latent(X)
        error = max(error, (mean.error / tol / 7) ** 2)
    return draws, error
