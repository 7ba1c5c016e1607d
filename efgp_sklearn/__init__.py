"""Gaussian process regression on an equispaced Fourier grid, for scikit-learn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ._analysis.display import DiagnosticsDisplay
from ._classifier import EFGPClassifier
from ._generalized import EFGPGeneralizedRegressor
from ._reporting import ReportingRegressor
from ._saving import legacy as _legacy
from .kernels import RBF, Columns, LonLat, Matern, Oscillator, Rotated

__all__ = [
    "RBF",
    "Columns",
    "DiagnosticsDisplay",
    "EFGPClassifier",
    "EFGPGeneralizedRegressor",
    "EFGPRegressor",
    "LonLat",
    "Matern",
    "Oscillator",
    "Rotated",
]
__version__ = "0.2.0"


# Saved models name the class by this module, so it is defined here.
class EFGPRegressor(ReportingRegressor):
    """Gaussian process regression on an equispaced Fourier grid.

    A drop-in for :class:`sklearn.gaussian_process.GaussianProcessRegressor` that
    scales to a billion rows in one to five dimensions, with covariates beside them.

    Parameters
    ----------
    kernel : Kernel, default=None
        A scikit-learn kernel; None means what it does in the installed scikit-learn.
    alpha : float or ndarray of shape (n_samples,), default=1e-10
        Noise variance, added to the kernel's diagonal in the fit.
    optimizer : "fmin_l_bfgs_b", callable or None, default="fmin_l_bfgs_b"
        How to learn the hyperparameters; None keeps them as given. A callable is
        called as ``optimizer(obj_func, initial_theta, bounds=bounds)`` and returns
        the best theta and its value.
    n_restarts_optimizer : int, default=0
        Further searches, from log-uniform starts within the bounds.
    normalize_y : bool, default=False
        Whether to fit y at zero mean and unit variance.
    copy_X_train : bool, default=True
        Whether to keep a copy of the rows. If False, the Fourier path keeps a
        summary whose size does not grow with their number.
    n_targets : int, default=None
        The number of columns in y, and of the prior's outputs before `fit`.
    random_state : int, RandomState or None, default=None
        Seeds the restarts. Nothing else in a fit is random.
    n_jobs : int, default=None
        The jobs that share the exact path's restarts, as in joblib: None is one, and
        -1 is all cores. The Fourier path has threads of its own.
    sigma : float, default=0.0
        Noise standard deviation. The noise variance is ``alpha + sigma**2``.
    tol : float, default=1e-3
        The RMS error of the posterior mean against the exact GP, over std(y), stays
        within twice this, or else a ``ConvergenceWarning`` says so.
    method : {"auto", "efgp", "exact", "weight_space", "split", "line"}, default="auto"
        "efgp" is the Fourier path, "exact" the dense one, and "auto" the cheaper that
        is right. The last three are the Fourier path by one solver: the paper's own,
        the kernel split, or the direct solver for one axis.
    domain : array-like of shape (n_features, 2), default=None
        Lower and upper bounds of the training rows; by default their own box.
        `partial_fit` needs it. Predictions hold outside it too. The bounds of
        covariates may be infinite, and so may those of a lone axis such as time.
    expected_samples : int, default=None
        The number of rows that `partial_fit` plans its grid for; None means 1e7.
    max_iter : int, default=None
        The most iterations of one solve; None means 5000.
    max_memory : float, default=None
        Bytes of working memory. None allows 2 GiB for the Fourier grid, and half
        of the machine's memory for dense matrices.
    verbose : int, default=0
        1 shows a progress bar for each stage: the data pass, the search, the solve and
        long predictions. 2 prints a log of every step instead.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel, with its learned hyperparameters.
    method_ : {"efgp", "exact"}
        The path that was taken.
    beta_ : ndarray of shape (n_weights,) or (n_weights, n_targets)
        The posterior mean of the standard normal weights; Fourier path only.
    n_iter_ : int
        Conjugate-gradient iterations on the last grid; 1 on the exact path.
    error_estimate_ : float
        The estimated error of the mean, in the units of `tol`; 0 on the exact path.
    solver_info_ : dict
        What has run. ``"backends"`` names the algorithm behind each kind of result so
        far. ``"modes"``, ``"low_rank_features"`` and ``"iterations"``
        describe the mean; ``"errors"`` splits `error_estimate_` by cause, beside
        ``"error_on_rows"`` and ``"checked_outside"``. ``"likelihood_standard_error"``
        is that of the last likelihood, in nats.
    log_marginal_likelihood_value_ : float
        The log marginal likelihood of `kernel_`, computed on first use.
    effects_ : ndarray of shape (n_features,) or (n_features, n_targets)
    effects_cov_ : ndarray of shape (n_features, n_features[, n_targets])
        The posterior mean and covariance of each column's linear effect, in the units
        of y and X. They are zero for a column under no ``DotProduct`` term. A
        polynomial's effect is its slope at zero. Computed on first use.
    theta_cov_ : ndarray of shape (n_kernel_params, n_kernel_params)
        The inverse of Fisher's information about ``kernel_.theta``, computed on first
        use. It warns of entries at a bound, which are NaN, and of those that the data
        do not determine, which are infinite.
    X_train_ : ndarray of shape (n_samples, n_features)
    y_train_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        The training rows, if kept. `y_train_` is normalised if `normalize_y` is set.
    alpha_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        The dual coefficients, computed on each use from the kept rows.
    L_ : ndarray of shape (n_samples, n_samples)
        The Cholesky factor of the kernel matrix; exact path only.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Set if X has string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from efgp_sklearn import EFGPRegressor, Matern
    >>> X = np.random.default_rng(0).random((100_000, 2))
    >>> model = EFGPRegressor(Matern(0.3), sigma=0.1, optimizer=None)
    >>> model.fit(X, X[:, 0] * X[:, 1]).predict([[0.5, 0.5]]).round(2)
    array([0.25])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        alpha: Any = 1e-10,
        optimizer: str | Callable[..., Any] | None = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = None,
        sigma: float = 0.0,
        tol: float = 1e-3,
        method: str = "auto",
        domain: Any = None,
        expected_samples: float | None = None,
        max_iter: int | None = None,
        max_memory: float | None = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.sigma = sigma
        self.tol = tol
        self.method = method
        self.domain = domain
        self.expected_samples = expected_samples
        self.max_iter = max_iter
        self.max_memory = max_memory
        self.verbose = verbose


_legacy.register(EFGPRegressor)
