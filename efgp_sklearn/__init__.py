"""Gaussian process regression on an equispaced Fourier grid, for scikit-learn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ._analysis.display import DiagnosticsDisplay
from ._classifier import BaseClassifier
from ._generalized import BaseGeneralizedRegressor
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


# Saved models name the estimators by this module, so they are defined here.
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


class EFGPClassifier(BaseClassifier):
    """Gaussian process classification, by Laplace's approximation.

    A drop-in for :class:`sklearn.gaussian_process.GaussianProcessClassifier`, with its
    logistic link, that scales to millions of rows in one to five dimensions.

    Parameters
    ----------
    kernel : Kernel, default=None
        A scikit-learn kernel; None means a fixed ``1.0 * RBF(1.0)``.
    optimizer : "fmin_l_bfgs_b", callable or None, default="fmin_l_bfgs_b"
        How to learn the hyperparameters, as in `EFGPRegressor`.
    n_restarts_optimizer : int, default=0
        Further searches, from log-uniform starts within the bounds.
    max_iter_predict : int, default=100
        The most steps of Newton's method to one mode.
    warm_start : bool, default=False
        Has no effect: within a fit, each mode always starts from an earlier one.
    copy_X_train : bool, default=True
        If False, ``X_train_`` may be the caller's own array.
    random_state : int, RandomState or None, default=None
        Seeds the restarts. Nothing else in a fit is random.
    multi_class : {"one_vs_rest", "one_vs_one"}, default="one_vs_rest"
        The binary problems that three or more classes make. The second gives no
        probabilities.
    n_jobs : int, default=None
        The jobs that share those problems, as in joblib.
    tol : float, default=1e-3
        The RMS error of the latent mode against the dense fit stays within twice this,
        in log odds, or else a ``ConvergenceWarning`` says so.
    method : {"auto", "efgp", "exact", "weight_space", "split", "line"}, default="auto"
        The path or the solver, as in `EFGPRegressor`.
    max_memory : float, default=None
        Bytes of working memory, as in `EFGPRegressor`.
    verbose : int, default=0
        1 shows progress bars, and 2 prints a log of every step instead.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    n_classes_ : int
        Their number.
    kernel_ : Kernel
        The learned kernel. With three or more classes it is a ``CompoundKernel``, of
        one for each binary problem.
    log_marginal_likelihood_value_ : float
        That of `kernel_`, or the mean over the problems. Computed on first use.
    base_estimator_ : estimator
        With two classes, a classifier that has ``X_train_``, ``y_train_``, ``pi_`` and
        ``W_sr_``. With more, scikit-learn's ``OneVsRestClassifier`` or
        ``OneVsOneClassifier`` of those.
    effects_ : ndarray of shape (n_features[, n_problems])
    effects_cov_ : ndarray of shape (n_features, n_features[, n_problems])
        The posterior mean and covariance of each column's linear effect on the log
        odds. They are zero for a column under no ``DotProduct`` term.
    theta_cov_ : ndarray of shape (n_kernel_params, n_kernel_params)
        The inverse of the likelihood's curvature by ``kernel_.theta``, computed on
        first use. As in `EFGPRegressor`, it warns of entries that mean nothing.
    method_ : {"efgp", "exact"}
        The path that was taken.
    n_iter_ : int
        Newton's steps to the last mode.
    error_estimate_ : float
        The estimated error of the latent mode, in the units of `tol`.
    solver_info_ : dict, or a list with one for each problem
        As in `EFGPRegressor`, with ``"newton_steps"``, and with ``"learned_rows"``, the
        number of rows behind the hyperparameters.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Set if X has string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from efgp_sklearn import EFGPClassifier, Matern
    >>> X = np.random.default_rng(0).random((20_000, 2))
    >>> model = EFGPClassifier(4.0 * Matern(0.5), optimizer=None)
    >>> model.fit(X, X[:, 0] > X[:, 1]).predict_proba([[0.8, 0.2]]).round(2)
    array([[0., 1.]])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        optimizer: str | Callable[..., Any] | None = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        max_iter_predict: int = 100,
        warm_start: bool = False,
        copy_X_train: bool = True,
        random_state: int | np.random.RandomState | None = None,
        multi_class: str = "one_vs_rest",
        n_jobs: int | None = None,
        tol: float = 1e-3,
        method: str = "auto",
        max_memory: float | None = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.max_iter_predict = max_iter_predict
        self.warm_start = warm_start
        self.copy_X_train = copy_X_train
        self.random_state = random_state
        self.multi_class = multi_class
        self.n_jobs = n_jobs
        self.tol = tol
        self.method = method
        self.max_memory = max_memory
        self.verbose = verbose


class EFGPGeneralizedRegressor(BaseGeneralizedRegressor):
    """Gaussian process regression for counts, amounts and outliers.

    A latent Gaussian process f sets the distribution of y, as a linear predictor does
    in a generalized linear model. The posterior is Laplace's approximation.

    Parameters
    ----------
    kernel : Kernel, default=None
        A scikit-learn kernel for f; None means ``1.0 * RBF(1.0)``. A ``WhiteKernel``
        gives each row a random effect of its own.
    likelihood : {"poisson", "negative_binomial", "gamma", "student_t"}, \
default="poisson"
        The distribution of y. Its mean is ``exp(f)`` for the first three, and f for the
        last.
    fit_intercept : bool, default=True
        Whether f has a constant with an all but flat prior.
    dispersion : float, default=None
        For "negative_binomial": a count of mean m has the variance
        ``m + dispersion * m**2``. None learns it, even if `optimizer` is None.
    shape : float, default=None
        For "gamma": y has the variance ``m**2 / shape``. None learns it likewise.
    scale : float, default=None
        For "student_t": the scale of ``y - f``. None learns it likewise.
    degrees_of_freedom : float, default=4.0
        For "student_t". Fewer give heavier tails.
    optimizer : "fmin_l_bfgs_b", callable or None, default="fmin_l_bfgs_b"
        How to learn the kernel, as in `EFGPRegressor`. A callable's theta ends with the
        log of the likelihood's parameter, if that is learned.
    n_restarts_optimizer : int, default=0
        Further searches, from log-uniform starts within the bounds.
    random_state : int, RandomState or None, default=None
        Seeds the restarts. Nothing else in a fit is random.
    max_iter : int, default=100
        The most steps of Newton's method to one mode.
    tol : float, default=1e-3
        The RMS error of the latent mode against the dense fit stays within twice this,
        or else a ``ConvergenceWarning`` says so. For "student_t" it is relative to
        std(y).
    method : {"auto", "efgp", "exact", "weight_space", "split", "line"}, default="auto"
        The path or the solver, as in `EFGPRegressor`.
    max_memory : float, default=None
        Bytes of working memory, as in `EFGPRegressor`.
    verbose : int, default=0
        1 shows progress bars, and 2 prints a log of every step instead.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel, with its learned hyperparameters.
    dispersion_, shape_, scale_ : float
        The likelihood's parameter. Each exists for its own likelihood.
    intercept_ : float
        The posterior mean of the constant in f, computed on first use.
    log_marginal_likelihood_value_ : float
        That of the fitted model, computed on first use.
    effects_ : ndarray of shape (n_features,)
    effects_cov_ : ndarray of shape (n_features, n_features)
        The posterior mean and covariance of each column's linear effect on f. They are
        zero for a column under no ``DotProduct`` term.
    theta_cov_ : ndarray of shape (n_kernel_params, n_kernel_params)
        The covariance of ``kernel_.theta``, from the likelihood's curvature. It allows
        for the likelihood's own parameter, and is computed on first use.
    method_ : {"efgp", "exact"}
        The path that was taken.
    n_iter_ : int
        Newton's steps to the last mode.
    error_estimate_ : float
        The estimated error of the latent mode, in the units of `tol`.
    solver_info_ : dict
        As in `EFGPClassifier`.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Set if X has string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from efgp_sklearn import EFGPGeneralizedRegressor, Matern
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((20_000, 2))
    >>> counts = rng.poisson(np.exp(2 * X[:, 0]))
    >>> model = EFGPGeneralizedRegressor(Matern(2.0), optimizer=None)
    >>> model.fit(X, counts).predict([[0.5, 0.5]]).round(1)
    array([2.7])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        likelihood: str = "poisson",
        *,
        fit_intercept: bool = True,
        dispersion: float | None = None,
        shape: float | None = None,
        scale: float | None = None,
        degrees_of_freedom: float = 4.0,
        optimizer: str | Callable[..., Any] | None = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        random_state: int | np.random.RandomState | None = None,
        max_iter: int = 100,
        tol: float = 1e-3,
        method: str = "auto",
        max_memory: float | None = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.likelihood = likelihood
        self.fit_intercept = fit_intercept
        self.dispersion = dispersion
        self.shape = shape
        self.scale = scale
        self.degrees_of_freedom = degrees_of_freedom
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.method = method
        self.max_memory = max_memory
        self.verbose = verbose


_legacy.register(EFGPRegressor)
