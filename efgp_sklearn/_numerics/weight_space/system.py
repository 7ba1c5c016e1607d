"""The weight-space matrix ``A = G' T G + noise I`` (eq. 18) and its preconditioner."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..data.rows import chunks
from ..data.summary import Summary
from ..fourier import costs
from ..fourier.hartley import Array, crop, n_active_dims, resize, size_of
from ..fourier.toeplitz import Toeplitz, gram, peak_density
from ..kernel.prior import Prior
from ..support.threads import map_in_threads, threaded_blas

# Below this signal-to-noise ratio the diagonal is as good as the dense block.
_IDLE_SNR = 1e-4
# The rows' peak density is measured at the resolution of a block of this size.
_TYPICAL_BLOCK = 2000


class DenseBlock:
    """The Cholesky factor of A on the strongest modes and the low-rank features.

    Attributes
    ----------
    indices : ndarray of shape (r, d)
        The block's modes; the low-rank features follow them.
    """

    def __init__(
        self,
        prior: Prior,
        toeplitz_vector: Array,
        noise: float,
        positions: Array,
        coupling: Array | None = None,
    ) -> None:
        self.indices, self.noise = prior.mode_indices(positions), noise
        self.peak_density = peak_density(
            toeplitz_vector, np.abs(self.indices).max(axis=0)
        )
        amplitudes = prior.amplitudes.ravel()[positions]
        matrix = gram(toeplitz_vector, self.indices)
        matrix *= amplitudes
        matrix *= amplitudes[:, None]
        if prior.low_rank:
            low_rank = prior.low_rank
            at_modes, at_basis = self._couple(
                prior, toeplitz_vector, low_rank.coefficients
            )
            cross, corner = at_modes * amplitudes, at_basis @ low_rank.coefficients.T
            matrix = np.block([[matrix, cross.T], [cross, corner]])
        if coupling is not None:
            own = np.hstack([coupling[:, positions], coupling[:, prior.grid.size :]])
            matrix -= own.T @ own
        matrix.flat[:: len(matrix) + 1] += noise
        # The transpose is in Fortran order, so LAPACK factors it in place.
        with threaded_blas(len(matrix)):
            self.factor, failed = linalg.lapack.dpotrf(
                matrix.T, lower=1, overwrite_a=1, clean=1
            )
        if failed:
            raise linalg.LinAlgError(
                "The weight-space matrix is not positive definite."
            )

    def _couple(
        self, prior: Prior, toeplitz_vector: Array, functions: Array
    ) -> tuple[Array, Array]:
        """Return T times low-rank functions (n, size), on the modes and the basis."""
        assert prior.low_rank is not None
        basis = prior.low_rank.basis
        near = np.maximum(np.abs(self.indices).max(axis=0), basis.size.modes)
        toeplitz = Toeplitz(toeplitz_vector, tuple(near.tolist()))
        at_modes = np.empty((len(functions), len(self.indices)))
        at_basis = np.empty_like(functions)
        step = max(1, 2**16 // size_of(toeplitz.modes))

        def fill(piece: slice) -> None:
            product = toeplitz(resize(basis.expand(functions[piece]), toeplitz.modes))
            at_modes[piece] = product[(slice(None), *(self.indices + near).T)]
            at_basis[piece] = basis.project(product)

        map_in_threads(fill, chunks(len(functions), step))
        return at_modes, at_basis

    def __len__(self) -> int:
        return len(self.factor)

    def positions(self, prior: Prior) -> Array | None:
        """Return the block's places among a prior's weights, if it fits that grid."""
        grid = prior.grid
        if (np.abs(self.indices) > grid.modes).any():
            return None
        modal = np.ravel_multi_index(tuple((self.indices + grid.modes).T), grid.shape)
        return np.r_[modal, np.arange(grid.size, prior.size, dtype=np.intp)]

    def solve(self, right: Array) -> Array:
        """Solve with the block for rows (k, len(self))."""
        if len(right) > 1:
            return linalg.cho_solve((self.factor, True), right.T, check_finite=False).T
        half = linalg.blas.dtrsv(self.factor, right[0], lower=1)
        return linalg.blas.dtrsv(self.factor, half, lower=1, trans=1)[None]

    def inverse_factor(self) -> Array:
        """Return the inverse of the lower Cholesky factor."""
        with threaded_blas(len(self)):
            return linalg.lapack.dtrtri(self.factor, lower=1)[0]


def strongest_modes(prior: Prior, count: int) -> Array:
    """Return the positions of the ``count`` strongest modes, mode zero included."""
    variances = prior.variances.ravel().copy()
    variances[len(variances) // 2] = np.inf
    if count >= len(variances):
        return np.arange(len(variances), dtype=np.intp)
    return np.sort(np.argpartition(-variances, count - 1)[:count])


def cheapest_block_size(
    prior: Prior,
    toeplitz_vector: Array,
    noise: float,
    solves: float,
    memory: float,
    interior: bool,
) -> int:
    """Weigh the factorisation against the iterations of this many solves."""
    ndim = n_active_dims(prior.grid.modes)
    shrink = min(1, (_TYPICAL_BLOCK / prior.grid.size) ** (1 / ndim))
    snr = (
        peak_density(toeplitz_vector, tuple(int(m * shrink) for m in prior.grid.modes))
        / noise
    )
    variances = prior.variances.ravel()
    largest = max(1, costs.largest_block(memory) - len(prior.low_rank or ()))
    useful = max(1, min(largest, int(np.sum(variances * snr > _IDLE_SNR))))
    if useful < len(variances) - 1:
        variances = -np.partition(-variances, useful)[: useful + 1]
    ranked = np.r_[np.sort(variances)[::-1], 0]
    sizes = np.unique(np.minimum(costs.BLOCK_SIZES, useful))
    seconds = costs.solve_seconds(
        sizes, snr * ranked[sizes], prior.grid.size, ndim, solves, interior
    )
    return int(sizes[seconds.argmin()])


class System:
    """A for one prior, summary and noise level, with a two-level preconditioner.

    Attributes
    ----------
    edge_snr : float
        The largest signal-to-noise ratio outside the block. It bounds the spread
        of the preconditioned eigenvalues, which gaps in the data cause.
    coupling : ndarray of shape (p, size) or None
        If given, its Gram matrix is taken off A; see `Elimination`.
    """

    def __init__(
        self,
        prior: Prior,
        summary: Summary,
        noise: float,
        block: DenseBlock,
        coupling: Array | None = None,
    ) -> None:
        self.coupling = coupling
        self.prior, self.summary, self.noise, self.block = prior, summary, noise, block
        self.toeplitz = Toeplitz(summary.toeplitz_vector, prior.grid.modes)
        positions = block.positions(prior)
        assert positions is not None
        self.positions = positions
        variances = np.zeros(prior.size)
        variances[: prior.grid.size] = prior.variances.ravel()
        variances[positions] = 0
        # With the mean density in place of the peak, clusters would raise the largest
        # eigenvalue by the ratio of the two, and the least would stay as it is.
        density = max(block.peak_density, summary.moments.weight)
        self._inverse_diagonal = 1 / (density * variances + noise)
        self.edge_variance = float(variances.max())
        self.edge_snr = block.peak_density * self.edge_variance / noise

    @property
    def step_seconds(self) -> float:
        """The modelled time of an iteration, for each right side."""
        grid = self.prior.grid
        return costs.step_seconds(len(self.block), grid.size, n_active_dims(grid.modes))

    def __call__(self, weights: Array) -> Array:
        """Multiply weights (k, size) by A."""
        product = self.prior.transpose(self.toeplitz(self.prior.series(weights)))
        product += self.noise * weights
        if self.coupling is not None:
            product -= weights @ self.coupling.T @ self.coupling
        return product

    def precondition(self, residual: Array) -> Array:
        """Apply the block's inverse, and the diagonal's on the other modes."""
        result = residual * self._inverse_diagonal
        result[:, self.positions] = self.block.solve(residual[:, self.positions])
        return result

    def inverse_root(self, vectors: Array, transposed: bool = False) -> Array:
        """Multiply vectors (k, size) by W or its transpose; ``W' W`` preconditions."""
        result = vectors * np.sqrt(self._inverse_diagonal)
        result[:, self.positions] = linalg.solve_triangular(
            self.block.factor,
            vectors[:, self.positions].T,
            trans=int(transposed),
            lower=True,
            check_finite=False,
        ).T
        return result

    @property
    def outside_block(self) -> tuple[Array, Array]:
        """The diagonals of ``W' W`` and of A, which are zero and one in the block."""
        grid, toeplitz_vector = self.prior.grid, self.summary.toeplitz_vector
        # Since cas(t)**2 = 1 + sin(2 t), T's diagonal has the sums at twice each mode.
        sums = crop(toeplitz_vector, grid.doubled)[(slice(None, None, 2),) * grid.ndim]
        sums = sums.ravel()
        diagonal, inverse = np.ones(self.prior.size), self._inverse_diagonal.copy()
        own = sums[len(sums) // 2] + (sums - sums[::-1]) / 2
        diagonal[: grid.size] = own * self.prior.variances.ravel() + self.noise
        diagonal[self.positions], inverse[self.positions] = 1, 0
        return inverse, diagonal
