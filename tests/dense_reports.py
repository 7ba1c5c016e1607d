"""What an analyst reports, by dense formulas on scikit-learn's kernel matrices."""

import numpy as np
from scipy import linalg
from sklearn.gaussian_process.kernels import Sum, WhiteKernel


def terms_of(kernel):
    if isinstance(kernel, Sum):
        return terms_of(kernel.k1) + terms_of(kernel.k2)
    return [kernel]


class DenseReports:
    """The exact GP. Means and stds have a last axis for the targets."""

    def __init__(self, kernel, X, y, alpha=1e-10, weights=None, normalize=False):
        self.kernel, self.X, self.y = kernel, X, y.reshape(len(X), -1)
        self.weights = np.ones(len(X)) if weights is None else weights
        mean = np.average(self.y, 0, self.weights)
        self.spread = np.sqrt(np.average((self.y - mean) ** 2, 0, self.weights))
        self.offset, self.scale = mean * normalize, self.spread**normalize
        matrix = kernel(X, X.copy())
        self.white = (kernel.diag(X) - np.diag(matrix))[0]
        self.white_share = self.white / (alpha + self.white)
        matrix += np.diag((alpha + self.white) / self.weights)
        self.factor = linalg.cholesky(matrix, lower=True)
        self.duals = self._solved((self.y - self.offset) / self.scale)

    def _solved(self, columns):
        return linalg.cho_solve((self.factor, True), columns)

    def _of(self, prior, cross):
        whitened = linalg.solve_triangular(self.factor, cross.T, lower=True)
        std = np.sqrt(prior - np.sum(whitened**2, axis=0))
        return cross @ self.duals * self.scale, np.outer(std, self.scale)

    def field(self, Z):
        mean, std = self._of(np.diag(self.kernel(Z, Z.copy())), self.kernel(Z, self.X))
        return mean + self.offset, std

    def components(self, Z):
        each = [self._of(k.diag(Z), k(Z, self.X)) for k in terms_of(self.kernel)]
        return np.stack(each, axis=2)

    def slopes(self, Z, steps=1e-5):
        """Those of central difference quotients, with a step for each column."""
        each, kernel = [], self.kernel
        for step in steps * np.eye(Z.shape[1]):
            ahead, behind = Z + step, Z - step
            signs = np.kron([1, -1], np.eye(len(Z))) / (2 * step.sum())
            both = np.vstack([ahead, behind])
            prior = np.diag(signs @ kernel(both, both.copy()) @ signs.T)
            each.append(self._of(prior, signs @ kernel(both, self.X)))
        return np.stack(each, axis=2)

    def averages(self, Z, groups, weights):
        mixes = (groups == np.unique(groups)[:, None]) * weights
        mixes /= mixes.sum(axis=1, keepdims=True)
        prior = np.diag(mixes @ self.kernel(Z, Z.copy()) @ mixes.T)
        mean, std = self._of(prior, mixes @ self.kernel(Z, self.X))
        return mean + self.offset, std

    def leave_one_out(self):
        inverse = linalg.lapack.dtrtri(self.factor, lower=1)[0]
        variances = 1 / np.sum(inverse**2, axis=0)[:, None]
        return self.y - self.duals * variances * self.scale, variances**0.5 * self.scale

    def effects(self, variances):
        """For the prior variance of each column's effect."""
        cross = (self.X * variances).T
        covariance = np.diag(variances) - cross @ self._solved(cross.T)
        return cross @ self.duals * self.scale, covariance[..., None] * self.scale**2

    def information(self):
        """Fisher's. A weight counts as repeats, and any WhiteKernel comes last."""
        gradients = np.moveaxis(self.kernel(self.X, eval_gradient=True)[1], 2, 0)
        has_white = isinstance(terms_of(self.kernel)[-1], WhiteKernel)
        gradients[-1] /= self.weights if has_white else 1
        each = np.array([self._solved(gradient) for gradient in gradients])
        information = np.einsum("aij,bji->ab", each, each, optimize=True) / 2
        information[-1, -1] += (
            has_white * np.sum((self.weights - 1) * self.white_share**2) / 2
        )
        return information * self.y.shape[1]
