"""The likelihood where the modes would outnumber the rows.

A rough kernel at low noise has detail at every row, so the rows are the smaller
description. Tiles take the kernel's local part. Trends and seasons reach past any
tile, and are integrated out exactly through their broad features.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..data.cells import Sites
from ..data.rows import Rows
from ..fourier.grid import Grid
from ..fourier.hartley import Array
from ..kernel.broad import BroadBasis, BroadFeatures
from ..kernel.spectrum import Covariance, Spectrum
from ..local.tiles import NodeData, Tiling
from ..local.tree import Frame, Tree
from ..plan.dataset import Dataset
from ..plan.ladder import Ladder
from ..plan.planning import Planner
from .gridwise import Evaluation
from .sensitivity import central_differences

_MAX_BASIS_ENTRIES = 4e7


class SiteLikelihood:
    """Tiles planned for one kernel, which serve nearby hyperparameters too.

    Parameters
    ----------
    noise : float
        The noise variance that is not the kernel's own.
    allowed : float
        The error to aim for, in nats.
    level : int or None
        The level of the tiles, in place of that aim.
    """

    def __init__(
        self,
        covariance: Covariance,
        planner: Planner,
        dataset: Dataset,
        noise: float,
        allowed: float,
        level: int | None,
    ) -> None:
        assert isinstance(dataset.source, Rows)
        self._rows, self._noise = dataset.source.load(), noise
        self._planner = planner
        self._y = dataset.scaling.apply(self._rows.y)
        self._basis = self._global_basis(covariance, planner)
        self._functions = np.zeros((len(self._y), 0))
        if self._basis:
            self._functions = self._basis.at(self._rows.X)
        local = self._local(covariance)
        total = noise + covariance.spectrum.white
        sites = Sites(
            self._rows.X,
            total / self._rows.variances(total),
            np.zeros(self._rows.X.shape[1]),
        )
        frame = Frame(sites, Ladder(local.spectrum, planner.design, planner.noise))
        self._tree = Tree(frame, total, lossless=True)
        # Trends and seasons would swamp the calibration; take them out roughly.
        rest = self._y
        if self._basis:
            step = max(1, len(rest) // (4 * self._functions.shape[1] + 2000))
            fit = linalg.lstsq(self._functions[::step], rest[::step], cond=1e-8)[0]
            rest = rest - self._functions @ fit
        self.tiling = Tiling(
            self._tree,
            local,
            NodeData.of(self._tree, self._rows, total, rest),
            2 * allowed,
            level,
        )
        self.error = self.tiling.error / 2

    def _global_basis(
        self, covariance: Covariance, planner: Planner
    ) -> BroadBasis | None:
        if (reaching := covariance.global_part()) is None:
            return None
        own = planner.changed(spectrum=reaching.spectrum, roughness=30.0)
        box = planner.design.box
        # No series is taken of this basis, so the period only spaces the carriers.
        grid = Grid(box, own.period_for(20 * box.extent), (0,) * len(box.lower))
        size = own.basis_size(own.significant, grid.period)
        if size.size * max(len(self._y), 10 * size.size) > _MAX_BASIS_ENTRIES:
            return None
        return BroadBasis(grid, size)

    def _local(self, covariance: Covariance) -> Covariance:
        return (self._basis and covariance.local_part()) or covariance

    def _noise_terms(self, total: float, data: NodeData) -> tuple[float, float, float]:
        """Return the noise's log-determinant, the repeats' misfit, and their slope."""
        rows, tree, targets = self._rows, self._tree, self._y.shape[1]
        counts = np.ones(len(rows)) if rows.counts is None else rows.counts
        single = rows.variances(total) * counts
        means = np.empty_like(self._y)
        runs = tree.stop[tree.leaves] - tree.start[tree.leaves]
        means[tree.frame.order] = np.repeat(
            data.columns[tree.leaves, :targets], runs, axis=0
        )
        shared = np.empty(len(rows), dtype=bool)
        shared[tree.frame.order] = np.repeat(runs > 1, runs)
        scatter = shared * counts * np.sum((self._y - means) ** 2, axis=1) / single
        logs = targets * counts @ np.log(2 * np.pi * single)
        return logs, scatter.sum(), np.sum((targets * counts - scatter) / single)

    def _holds(self, reaching: Covariance) -> bool:
        """Return whether the basis still serves these trends and seasons."""
        assert self._basis is not None
        planner, size = (
            self._planner.changed(spectrum=reaching.spectrum),
            self._basis.size,
        )
        needed = planner.basis_size(planner.significant, self._basis.period)
        enough_terms = bool(np.all(np.less_equal(needed.terms, size.terms)))
        return enough_terms and set(needed.carriers) <= set(size.carriers)

    def __call__(self, covariance: Covariance, order: int) -> Evaluation | None:
        """Evaluate to an order, or return None if the kernel needs another basis."""
        reaching = covariance.global_part() if self._basis else None
        if reaching and not self._holds(reaching):
            return None
        local, targets = self._local(covariance), self._y.shape[1]
        total = self._noise + covariance.spectrum.white
        data = NodeData.of(
            self._tree, self._rows, total, np.hstack([self._y, self._functions])
        )
        deviance, scatter, by_noise = self._noise_terms(total, data)
        if self._basis and reaching:
            first = self.tiling.terms(local, data)
            features = _GlobalFeatures(self._basis, reaching, first.gram, targets)
            deviance += features.deviance
            data = NodeData(
                data.noise, data.noise_slope, data.columns @ features.residuals
            )
        terms = self.tiling.terms(local, data, targets * (order > 0))
        misfit = np.trace(terms.gram[:targets, :targets])
        deviance += targets * terms.determinant + misfit + scatter
        gradient, information = np.zeros(0), np.zeros((0, 0))
        if order:
            (white,) = central_differences(covariance, lambda s: (np.array(s.white),))
            gradient = terms.gradient[1:] + (terms.gradient[0] + by_noise) * white
        if order == 2:
            information = targets * self.tiling.information(local, data, white)
            repeats = (
                self._rows.counts.sum()
                if self._rows.counts is not None
                else len(self._y)
            ) - len(self._tree.leaves)
            information += (
                max(repeats, 0)
                * targets
                / 2
                * np.outer(white, white)
                / np.median(
                    self._rows.variances(total)
                    * (1 if self._rows.counts is None else self._rows.counts)
                )
                ** 2
            )
        if order and reaching:
            own_gradient, own_information = features.derivatives()
            gradient = gradient + own_gradient
            information = information + own_information if order == 2 else information
        # Below this the tiles' jitter, and not the model, sets the noise.
        trusted = data.noise.min() > 1e-15 * local.spectrum.stationary_variance
        return Evaluation(-deviance / 2, -gradient / 2, information, misfit, trusted)


class _GlobalFeatures:
    """The posterior of the broad features, from the Gram matrix of [y, basis].

    Attributes
    ----------
    residuals : ndarray
        Maps [y, basis] to y less the features' mean, then to their spread.
    """

    def __init__(
        self, basis: BroadBasis, covariance: Covariance, gram: Array, targets: int
    ) -> None:
        self._basis, self._covariance, self._targets = basis, covariance, targets
        spectrum = covariance.spectrum
        highest = (basis.size.carriers[-1] + 0.5) / basis.period[0]
        self._kept = spectrum.atoms.shifts <= 1.05 * highest
        self._features = BroadFeatures(
            basis, spectrum.atoms[self._kept], spectrum.slope
        )
        constant = np.sqrt(spectrum.constant) * np.eye(1, basis.size.size)
        root = np.vstack([self._features.coefficients, constant])
        pulls, inner = gram[targets:, :targets], gram[targets:, targets:]
        factor = linalg.cholesky(np.eye(len(root)) + root @ inner @ root.T, lower=True)
        self._weights = linalg.cho_solve((factor, True), root @ pulls)
        self._inverse = linalg.solve_triangular(factor, np.eye(len(root)), lower=True)
        spread, mean = self._inverse @ root, root.T @ self._weights
        self.deviance = float(
            np.sum(self._weights**2) + 2 * targets * np.log(np.diag(factor)).sum()
        )
        self.residuals = np.block(
            [
                [np.eye(targets), np.zeros((targets, len(root)))],
                [-mean, np.sqrt(targets) * spread.T],
            ]
        )
        self._duals = pulls - inner @ mean
        self._precision = inner - (spread @ inner).T @ (spread @ inner)

    def derivatives(self) -> tuple[Array, Array]:
        """Return the deviance's gradient (p,) and the information (p, p)."""

        def parts(spectrum: Spectrum) -> tuple[Array, Array]:
            scales = (
                [spectrum.slope] * self._covariance.spectrum.ndim * bool(spectrum.slope)
            )
            logs = np.log(np.maximum([*scales, spectrum.constant], 1e-300))
            return self._basis.covariance(spectrum.atoms[self._kept]), logs

        matrices, logs = central_differences(self._covariance, parts)
        adjoint = self._targets * self._precision - self._duals @ self._duals.T
        # The trend and the constant scale single features, which is better conditioned.
        own = slice(self._features.rank, None)
        determined = 1 - np.sum(self._inverse[:, own] ** 2, axis=0)
        by_log = self._targets * determined - np.sum(self._weights[own] ** 2, axis=1)
        products = self._precision @ matrices
        information = (
            np.einsum("aij,bji->ab", products, products)
            + (logs * determined**2) @ logs.T
        )
        return np.tensordot(
            matrices, adjoint, 2
        ) + logs @ by_log, self._targets * information / 2
