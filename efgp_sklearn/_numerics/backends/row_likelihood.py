"""The likelihood where the modes would outnumber the rows.

A rough kernel at low noise has detail at every row, so the rows are the smaller
description. Vecchia's blocks take the kernel's local part, C. Trends and seasons reach
past any block. They are a few features F, which Woodbury's identity integrates out:

    log det(C + F F') = log det(C) + log det(I + F' inverse(C) F),
    misfit = min over b of (y - F b)' inverse(C) (y - F b) + |b|**2.

The coarse-grid correction of `trend` would not do here: a misfit, unlike a variance or
a determinant, is a small difference of large terms when the trend is strong.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..data.cells import Sites
from ..fourier.grid import Grid
from ..fourier.hartley import Array
from ..kernel.low_rank import LowRankBasis, LowRankFeatures
from ..kernel.spectrum import Kernel, Spectrum
from ..local.cholesky import LEAST_JITTER
from ..local.tree import Tree, UnitCube
from ..local.vecchia import NodeData, Vecchia
from ..plan.goals import LikelihoodGoal
from ..plan.truncation import TruncationTable
from ..solver.effects import Effects
from ..solver.sensitivity import central_differences
from .base import Evaluation
from .effects import guess_effects, moments_of, with_effects

# The basis at the rows may take 320 MB; a larger one leaves the trend to the blocks.
_MAX_BASIS_ENTRIES = 4e7
# The basis is made this much more accurate than needed, to serve nearby kernels too.
_BASIS_RESERVE = 30.0


class RowLikelihood:
    """Blocks planned for one kernel, which serve nearby hyperparameters too."""

    def __init__(self, goal: LikelihoodGoal) -> None:
        problem, planner = goal.problem, goal.planner
        self._rows, self._noise = problem.dataset.scaled_rows(), problem.noise
        self._planner, rows, total = planner, self._rows, problem.total_noise
        self._counts = np.ones(len(rows)) if rows.counts is None else rows.counts
        self._basis = self._trend_basis(problem.kernel)
        self._functions = (
            self._basis.at(rows.X) if self._basis else np.zeros((len(rows), 0))
        )
        local = self._local(problem.kernel)
        table = TruncationTable(local.spectrum, planner.geometry, planner.noise)
        self._tree = Tree(UnitCube(Sites.of(rows, total), table), total, lossless=True)
        # Trends and seasons would swamp the calibration; take them out roughly.
        residuals, self._moments = (
            rows.y,
            moments_of(rows) if rows.n_covariates else None,
        )
        if self._moments:
            mixing = guess_effects(problem.kernel, self._moments, total).mixing
            residuals = rows.y @ mixing[:, : rows.n_outputs]
        if self._basis:
            step = max(1, len(rows) // (4 * self._functions.shape[1] + 2000))
            fit = linalg.lstsq(self._functions[::step], residuals[::step], cond=1e-8)[0]
            residuals = residuals - self._functions @ fit
        data = NodeData.of(self._tree, rows, total, residuals)
        self.vecchia = Vecchia(
            self._tree, local, data, 2 * goal.nats, goal.vecchia_level
        )

    def _trend_basis(self, kernel: Kernel) -> LowRankBasis | None:
        if (trend := kernel.trend_part()) is None:
            return None
        own = self._planner.changed(
            spectrum=trend.spectrum, misfit_factor=_BASIS_RESERVE
        )
        box = own.geometry.box
        # No series is taken of this basis, so the period only spaces the carriers.
        grid = Grid(box, own.period_for(20 * box.extent), (0,) * len(box.lower))
        size = own.basis_size(own.significant, grid.period)
        if size.size * max(len(self._rows), 10 * size.size) > _MAX_BASIS_ENTRIES:
            return None
        return LowRankBasis(grid, size)

    def _local(self, kernel: Kernel) -> Kernel:
        return (self._basis and kernel.local_part()) or kernel

    def _node_data(self, y: Array, total: float) -> tuple[NodeData, Array]:
        """Pool some columns (n, c) and the basis.

        Also returns each row's deviations from the mean at its place, over its noise's.
        """
        tree = self._tree
        data = NodeData.of(tree, self._rows, total, np.hstack([y, self._functions]))
        runs = tree.stop[tree.leaves] - tree.start[tree.leaves]
        means, shared = np.empty_like(y), np.empty(len(y), dtype=bool)
        means[tree.cube.order] = np.repeat(
            data.columns[tree.leaves, : y.shape[1]], runs, axis=0
        )
        shared[tree.cube.order] = np.repeat(runs > 1, runs)
        return data, (shared / np.sqrt(self._rows.variances(total)))[:, None] * (
            y - means
        )

    def _effects(self, kernel: Kernel, trend: Kernel | None, total: float) -> Effects:
        assert self._moments is not None
        guess = guess_effects(kernel, self._moments, total)
        data, repeats = self._node_data(self._rows.y @ guess.mixing, total)
        gram = self.vecchia.sums(self._local(kernel), data).gram
        if self._basis and trend:
            gram = _TrendPosterior(self._basis, trend, gram, 1).gram
        return guess.updated(gram + repeats.T @ repeats)[0]

    def _holds(self, trend: Kernel) -> bool:
        """Return whether the basis still serves these trends and seasons."""
        assert self._basis is not None
        planner, size = self._planner.changed(spectrum=trend.spectrum), self._basis.size
        needed = planner.basis_size(planner.significant, self._basis.period)
        enough_terms = bool(np.all(np.less_equal(needed.terms, size.terms)))
        return enough_terms and set(needed.carriers) <= set(size.carriers)

    def __call__(self, kernel: Kernel, order: int) -> Evaluation | None:
        """Evaluate to an order, or return None if the kernel needs another basis."""
        trend = kernel.trend_part() if self._basis else None
        if trend and not self._holds(trend):
            return None
        rows, counts, local = self._rows, self._counts, self._local(kernel)
        n_outputs, total = rows.n_outputs, self._noise + kernel.spectrum.white
        effects = self._effects(kernel, trend, total) if self._moments else None
        y = rows.y @ (effects.mixing * effects.repeats) if effects else rows.y
        data, deviations = self._node_data(y, total)
        single, scatter = rows.variances(total) * counts, np.sum(deviations**2, axis=1)
        deviance = n_outputs * counts @ np.log(2 * np.pi * single) + scatter.sum()
        if self._basis and trend:
            gram = self.vecchia.sums(local, data).gram
            features = _TrendPosterior(self._basis, trend, gram, n_outputs)
            deviance += features.deviance
            data = NodeData(
                data.noise, data.noise_slope, data.columns @ features.residuals
            )
        sums = self.vecchia.sums(local, data, n_outputs * (order > 0))
        misfit = np.diag(sums.gram)[: y.shape[1]].sum()
        deviance += n_outputs * sums.determinant + misfit
        gradient, information = np.zeros(0), np.zeros((0, 0))
        if order:
            (white,) = central_differences(kernel, lambda s: (np.array(s.white),))
            by_noise = np.sum((n_outputs * counts - scatter) / single)
            gradient = sums.gradient[1:] + (sums.gradient[0] + by_noise) * white
        if order == 2:
            repeats = max(counts.sum() - len(self._tree.leaves), 0)
            of_repeats = repeats / 2 * np.outer(white, white) / np.median(single) ** 2
            information = n_outputs * (
                self.vecchia.information(local, data, white) + of_repeats
            )
        if order and trend:
            own_gradient, own_information = features.derivatives()
            gradient = gradient + own_gradient
            information = information + own_information if order == 2 else information
        # Below this the factorisations' jitter, and not the model, sets the noise.
        trusted = data.noise.min() > LEAST_JITTER * local.spectrum.stationary_variance
        found = Evaluation(-deviance / 2, -gradient / 2, information, misfit, trusted)
        return with_effects(found, effects, kernel, order)


class _TrendPosterior:
    """The posterior of the trend's features, from the Gram matrix of [y, basis].

    Attributes
    ----------
    residuals : ndarray
        Maps [y, basis] to y less the features' mean, then to their spread.
    gram : ndarray
        That of y, with the features integrated out.
    """

    def __init__(
        self, basis: LowRankBasis, kernel: Kernel, gram: Array, n_outputs: int
    ) -> None:
        self._basis, self._kernel, self._n_outputs = basis, kernel, n_outputs
        spectrum = kernel.spectrum
        highest = (basis.size.carriers[-1] + 0.5) / basis.period[0]
        self._kept = spectrum.mixture.shifts <= 1.05 * highest
        self._features = LowRankFeatures(
            basis, spectrum.mixture[self._kept], spectrum.slope
        )
        constant = np.sqrt(spectrum.constant) * np.eye(1, basis.size.size)
        root = np.vstack([self._features.coefficients, constant])
        width = len(gram) - basis.size.size
        pulls, inner = gram[width:, :width], gram[width:, width:]
        factor = linalg.cholesky(np.eye(len(root)) + root @ inner @ root.T, lower=True)
        self._weights = linalg.cho_solve((factor, True), root @ pulls)
        self._inverse = linalg.solve_triangular(factor, np.eye(len(root)), lower=True)
        spread, mean = self._inverse @ root, root.T @ self._weights
        self.deviance = float(
            np.sum(self._weights**2) + 2 * n_outputs * np.log(np.diag(factor)).sum()
        )
        self.residuals = np.block(
            [
                [np.eye(width), np.zeros((width, len(root)))],
                [-mean, np.sqrt(n_outputs) * spread.T],
            ]
        )
        self.gram = gram[:width, :width] - pulls.T @ mean
        self._duals = pulls - inner @ mean
        self._precision = inner - (spread @ inner).T @ (spread @ inner)

    def derivatives(self) -> tuple[Array, Array]:
        """Return the deviance's gradient (p,) and the information (p, p)."""

        def parts(spectrum: Spectrum) -> tuple[Array, Array]:
            scales = (
                [spectrum.slope] * self._kernel.spectrum.ndim * bool(spectrum.slope)
            )
            logs = np.log(np.maximum([*scales, spectrum.constant], 1e-300))
            return self._basis.covariance(spectrum.mixture[self._kept]), logs

        matrices, logs = central_differences(self._kernel, parts)
        adjoint = self._n_outputs * self._precision - self._duals @ self._duals.T
        # The trend and the constant scale single features, which is better conditioned.
        own = slice(self._features.rank, None)
        determined = 1 - np.sum(self._inverse[:, own] ** 2, axis=0)
        by_log = self._n_outputs * determined - np.sum(self._weights[own] ** 2, axis=1)
        products = self._precision @ matrices
        information = (
            np.einsum("aij,bji->ab", products, products)
            + (logs * determined**2) @ logs.T
        )
        return np.tensordot(
            matrices, adjoint, 2
        ) + logs @ by_log, self._n_outputs * information / 2
