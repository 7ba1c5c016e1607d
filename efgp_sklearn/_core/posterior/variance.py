"""Posterior variances and covariances, factored where the modes are few enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.rows import chunks
from ..fourier.hartley import Array
from ..fourier.toeplitz import peak_cell_weight
from ..kernel.prior import Prior
from ..kernel.spectrum import Covariance
from ..local.kriging import ONE_SYSTEM, LocalKriging
from ..mean.forecast import mean_planner
from ..mean.result import Mean
from ..plan.dataset import Dataset
from ..plan.ladder import Ladder
from ..plan.planning import Planner
from ..resources import Settings
from ..solver.cg import ConjugateGradients
from ..solver.factored import DenseGrid, Factored, coarse_grid, dense_grid, local_prior
from ..solver.solve import build_system, noise_floor
from ..solver.system import strongest_modes

# Factor this many modes to reach tol, and up to the memory limit to reach `_LOOSE`.
_QUICK_MODES = 4000
_LOOSE = 0.004
PROMISED_STD_ERROR = 0.1
_MAX_JOINT_NODES = 10_000
# A plan aims at `_LOOSE` for a typical row, which leaves room for places this many
# times as informative.
_TOLERATED_CONTRAST = 8


def _few_rows(dataset: Dataset) -> bool:
    return dataset.source is not None and dataset.design.count <= ONE_SYSTEM


class Variance:
    """The posterior (co)variance of the latent function, white noise apart.

    Attributes
    ----------
    error : float
        The estimated relative error of a standard deviation, at worst.
    """

    def __init__(
        self, covariance: Covariance, dataset: Dataset, noise: float, settings: Settings
    ) -> None:
        self.covariance, self.dataset = covariance, dataset
        self.noise, self.settings = noise, settings
        self._kriging: LocalKriging | None = None
        self._added: Factored | None = None
        self._removed: Factored | None = None
        typical = planner = plan_variance(covariance, dataset, noise, settings)
        dense = factorable_grid(planner, dataset)
        if dense and (contrast := self._contrast(planner, dense)) > _TOLERATED_CONTRAST:
            # The variance is smallest, and the dropped frequencies matter most, where
            # rows are precise or crowded. Plan as if the whole box were like that.
            least = planner.noise * _TOLERATED_CONTRAST / contrast
            planner = _for_variances(planner.changed(noise=least))
            dense = factorable_grid(planner, dataset)
        self._planner = planner
        if dense:
            ladder, errors = planner.ladder, planner.ladder.std_errors()
            self._added = self._factor(
                Prior(covariance.spectrum, dense.grid, dense.layout.split), dense
            )
            # In gaps A is all noise, so the summary's rounding counts against that.
            rounding = 10 * noise_floor(self._added.prior, dataset.design.weight)
            raised = self._added.noise - noise if self._added.floored else 0
            self.error = ladder.value(errors, dense.rung)
            self.error = min(1.0, self.error + (rounding + raised) / planner.noise)
            rows_do_better = _few_rows(dataset) or (
                planner is not typical and dataset.source is not None
            )
            if self.error < 3 * _LOOSE or not rows_do_better:
                return
            self._added = None
        planner = self._planner = typical
        ladder = planner.ladder
        rung = ladder.rung_where(ladder.std_errors(), _LOOSE)
        local = covariance.local_part() if dataset.design.count > ONE_SYSTEM else None
        if local:
            # Trends and seasons reach past any neighbourhood, but need few modes.
            coarse = coarse_grid(
                planner, dataset.layout(planner, rung), dataset, rung, _QUICK_MODES
            )
            whole = Prior(covariance.spectrum, coarse.grid, coarse.layout.split)
            self._added = self._factor(whole, coarse)
            self._removed = self._factor(
                local_prior(planner, local, coarse.grid), coarse, self._added.positions
            )
            ladder = Ladder(local.spectrum, dataset.design, planner.noise)
        sites = dataset.sites(noise, ladder)
        self._kriging = LocalKriging(local or covariance, sites, ladder, noise)
        self.error = self._kriging.error

    def _eps(self, planner: Planner, dense: DenseGrid) -> float:
        error = 1e-2 * min(self.settings.tol, 1e-3)
        return planner.transform_tolerance(dense.rung, error)

    def _contrast(self, planner: Planner, dense: DenseGrid) -> float:
        """Return the peak precision in a resolution cell, over what was planned for."""
        grid, design = dense.grid, planner.design
        summary = self.dataset.summary_on(
            grid, self._eps(planner, dense), self.noise, 0.0, self.settings
        )
        cutoff = planner.ladder.cutoff(dense.rung)
        modes = np.minimum(np.ceil(cutoff * grid.period), grid.modes).astype(int)
        sides = grid.period / (2 * modes + 1)
        planned = design.weight_within(sides[None])[0] + design.mean_weight
        peak = peak_cell_weight(summary.density, tuple(modes.tolist()))
        return float(peak / self.noise / (planned / planner.noise))

    def _factor(
        self, prior: Prior, dense: DenseGrid, positions: Array | None = None
    ) -> Factored:
        if positions is None:
            positions = strongest_modes(prior, dense.count)
        eps = self._eps(self._planner, dense)
        return Factored(prior, positions, self.dataset, self.noise, eps, self.settings)

    def __call__(self, X: Array) -> tuple[Array, float]:
        """Return the variance (n,) at X (n, d), and the worst error of its root."""
        total, error = np.zeros(len(X)), self.error
        if self._added:
            total += self._added.variance(X)
        if self._removed:
            total = np.maximum(total - self._removed.variance(X), 0)
        if self._kriging:
            local, error = self._kriging.variance(X)
            total += local
        return np.maximum(total, 0), error

    def _by_solves(self, X: Array, mean: Mean, kernel: Array, least: float) -> Array:
        """Return the covariance by a solve for each target, on the mean's grid."""
        prior, settings = mean.prior, self.settings
        nugget = self.dataset.nugget(prior.tail)
        summary = self.dataset.summary_on(
            prior.grid, mean.eps, self.noise, nugget, settings
        )
        system = build_system(prior, summary, self.noise + nugget, settings, len(X))
        allowed = 1e-4 * least / system.noise + 1e-300
        modes = np.arange(prior.grid.size)
        explained = np.empty((len(X), len(X)))
        for piece in chunks(len(X), max(1, 2**20 // prior.size)):
            features = prior.features(X[piece], modes)
            cg = ConjugateGradients(system, features)
            cg.run_to_energy(allowed, settings.iterations)
            explained[:, piece] = prior.evaluate(
                features - system.noise * cg.solution, X, 1e-12
            )
        return kernel - (explained + explained.T) / 2

    def matrix(
        self, X: Array, mean: Callable[[], Mean], wanted: Array
    ) -> tuple[Array, float]:
        """Return the covariance (n, n) with ``wanted`` on its diagonal, and its error.

        The error is the largest change in a standard deviation that this takes.
        """
        kernel = self.covariance.between(X)
        result: Array | None = np.zeros_like(kernel)
        if self._kriging:
            limit = min(_MAX_JOINT_NODES, int(np.sqrt(self.settings.dense_memory / 48)))
            result = self._kriging.covariance_at(X, limit)
        if result is None:
            result = self._by_solves(X, mean(), kernel, wanted.min())
        else:
            if self._added:
                result += self._added.covariance(X, kernel)
            if self._removed and self._kriging:
                result -= self._removed.covariance(
                    X, self._kriging.covariance.between(X)
                )
        found = np.diag(result)
        scale = np.sqrt(wanted / np.maximum(found, wanted / 4 + 1e-300))
        result *= np.outer(scale, scale)
        np.fill_diagonal(result, wanted)
        floor = self.covariance.spectrum.white + 1e-12 * np.diag(kernel) + 1e-300
        ratios = np.sqrt((np.maximum(found, 0) + floor) / (wanted + floor))
        return result, float(np.abs(ratios - 1).max())


def plan_variance(
    covariance: Covariance, dataset: Dataset, noise: float, settings: Settings
) -> Planner:
    """Return a planner whose period and broad part are good enough for variances."""
    return _for_variances(mean_planner(covariance.spectrum, dataset, noise, settings))


def _for_variances(planner: Planner) -> Planner:
    target = min(planner.target, _LOOSE * np.sqrt(planner.ladder.variance))
    return planner.changed(target=target, roughness=1)


def factorable_grid(planner: Planner, dataset: Dataset) -> DenseGrid | None:
    """Return the finest grid worth factoring for variances, if any is good enough."""
    ladder, errors = planner.ladder, planner.ladder.std_errors()
    spread = np.sqrt(planner.spectrum.stationary_variance + ladder.variance)
    tight = min(
        _LOOSE, 0.1 * planner.settings.tol * dataset.scaling.unit.min() / spread
    )
    if _few_rows(dataset):
        # The rows make the smaller system, unless the modes are as few.
        return dense_grid(
            planner, dataset, ladder.rung_where(errors, tight), 2 * ONE_SYSTEM
        )
    for goal in np.geomspace(tight, _LOOSE, 4):
        rung = ladder.rung_where(errors, goal)
        if dense := dense_grid(planner, dataset, rung, _QUICK_MODES):
            return dense
    # A larger factorisation is not worth it beside local systems on fewer rows.
    rows = dataset.design.count if dataset.source is not None else np.inf
    return dense_grid(planner, dataset, rung, int(min(2 * _QUICK_MODES, rows)))
