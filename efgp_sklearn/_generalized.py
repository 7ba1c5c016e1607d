"""The regressor for counts, amounts and outliers.

Saved models name its class by this module, so it stays here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.gaussian_process.kernels import RBF, Kernel
from sklearn.utils import Tags, check_random_state, column_or_1d

from ._estimator import refuse_dask, require_draws
from ._interface.inputs import as_targets, is_dask, refuse_misreadings
from ._latent import LatentEstimator, source_of
from ._models import responses
from ._models.laplace_fit import fit_laplace, stats_of
from ._models.specification import Specification
from ._numerics.data.rows import MappedSource, Rows
from ._numerics.fourier.hartley import Array
from ._numerics.laplace.families import FAMILIES, Family, StudentT
from ._numerics.support import progress

_MOST_STEPS = 100


def _within_support(family: Family, rows: Rows) -> Rows:
    """Return the rows as they are, or raise if their y cannot occur."""
    if rows.y.shape[1] != 1:
        raise ValueError("y should be a 1d array. Fit a model for each target.")
    y = rows.y[:, 0] if rows.counts is None else rows.y[rows.counts != 0, 0]
    if len(outside := y[~(family.allows(y) | np.isnan(y))]):
        raise ValueError(
            f"y holds {outside[0]:g}, which is outside the range of "
            f"likelihood={family.name!r}: y has to be {family.support}. Drop those "
            "rows, or choose another likelihood."
        )
    return rows


class EFGPGeneralizedRegressor(RegressorMixin, LatentEstimator):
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

    _ON_DEMAND = (*LatentEstimator._ON_DEMAND, "intercept_")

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
        max_iter: int = _MOST_STEPS,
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

    def _family(self) -> tuple[Family, bool]:
        """Return the likelihood, and whether its parameter is to be learned."""
        kind = FAMILIES[self.likelihood]
        value = getattr(self, kind.parameter_name) if kind.parameter_name else 1.0
        others = [float(self.degrees_of_freedom)] * (kind is StudentT)
        return kind(float(value or 1), *others), value is None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> EFGPGeneralizedRegressor:
        """Find the posterior mode, and learn the kernel unless `optimizer` is None.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,)
            Counts or rates, which are at least 0. For "gamma" they are above 0, and for
            "student_t" any numbers.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. For counts it is the exposure, and y the count over
            it. For "gamma", y is the mean of so many values. For "student_t", a weight
            of 2 acts as a repeated row.

        Returns
        -------
        self : EFGPGeneralizedRegressor

        Raises
        ------
        ValueError
            If the input is not finite, y is outside the likelihood's range, or neither
            path can hold the problem. An earlier fit is then left as it was.

        Warns
        -----
        ConvergenceWarning
            If `tol` is out of reach, or the search ends at a bound or a limit.
        """
        own = "likelihood fit_intercept dispersion shape scale degrees_of_freedom"
        options = self._options(1.0 * RBF(1.0), f"{own} max_iter")
        (family, learns), most_steps = self._family(), self.max_iter or _MOST_STEPS
        with self._all_or_nothing(), progress.showing(self.verbose):
            X = self._points(X, reset=True)
            y = y if is_dask(y) else column_or_1d(as_targets(y), warn=True)
            source, options = source_of(X, y, sample_weight), self._for_columns(options)
            stats = stats_of(MappedSource.of(source, partial(_within_support, family)))
            given = Specification.for_rows(
                options.kernel, family, stats.moments, learns, bool(self.fit_intercept)
            )
            model, notes = fit_laplace(given, source, stats, options, most_steps)
            self._fitted = (model,)
        self._announce(notes)
        return self

    def predict(self, X: Any, return_std: bool = False, *, noise: bool = True) -> Any:
        """Predict the expected y, for an exposure of one.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.
        return_std : bool, default=False
            Whether to return a standard deviation too.
        noise : bool, default=True
            True gives that of a new observation. False leaves out the likelihood's
            scatter and any ``WhiteKernel``, and so gives that of the expected y itself.

        Returns
        -------
        y_mean : ndarray of shape (n_points,)
        y_std : ndarray of shape (n_points,)
            Only with `return_std`.
        """
        X, model = self._query(X), self._models[0]
        if not return_std:
            return self._on_points(partial(responses.mean, model), X)
        both = self._on_points(partial(responses.mean_and_std, model, noise), X, (2,))
        return both[:, 0], both[:, 1]

    def latent_mean_and_variance(self, X: Any) -> tuple[Any, Any]:
        """Predict the latent function f, with its intercept.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.

        Returns
        -------
        latent_mean, latent_var : ndarray of shape (n_points,)
            The variance includes any ``WhiteKernel``.
        """
        return self._latent(X)

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: bool = True
    ) -> Array:
        """Draw new observations jointly, for an exposure of one.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points; millions are fine.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState or None, default=0
            Seeds the draws.
        noise : bool, default=True
            False draws the expected y itself, as in `predict`.

        Returns
        -------
        ndarray of shape (n_points, n_samples)
        """
        refuse_dask(X, "sample_y")
        count, X = require_draws(n_samples), self._query(X)
        with self._bars_if_long():
            rng = check_random_state(random_state)
            return responses.samples(self._models[0], X, count, rng, noise)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², of the expected y.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,)
            The observations.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        float
        """
        if not any(map(is_dask, (X, y, sample_weight))):
            for values, name in ((y, "y"), (sample_weight, "sample_weight")):
                refuse_misreadings(values, name)
            return super().score(X, y, sample_weight)
        from ._dask.source import r2_score

        X, predict = self._query(X), partial(responses.mean, self._models[0])
        return r2_score(predict, X, y, sample_weight)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return Laplace's log marginal likelihood of the training rows.

        Parameters
        ----------
        theta : array-like of shape (n_kernel_params,), default=None
            Log-hyperparameters; by default those of `kernel_`. The log of the
            likelihood's parameter may follow, if that was learned.
        eval_gradient : bool, default=False
            Whether to return the gradient too. Needs `theta`.
        clone_kernel : bool, default=True
            If False, `kernel_` takes `theta`, as in scikit-learn.

        Returns
        -------
        log_likelihood : float
        gradient : ndarray of the shape of theta
            Only with `eval_gradient`.
        """
        if theta is None:
            return self._fitted_likelihood(eval_gradient)
        return self._likelihood(theta, eval_gradient, clone_kernel)

    def summary(self) -> str:
        """Return a table of the fit, which shows in terminals and in notebooks.

        It has the hyperparameters and the likelihood's parameter with 95% intervals,
        the effects with their errors, the intercept, and the log marginal likelihood.

        Returns
        -------
        str
        """
        family = self._models[0].specification.family
        line = family.name
        if family.parameter_name:
            line += f", {family.parameter_name} {family.parameter:.4g}"
        if isinstance(family, StudentT):
            line += f", {family.degrees_of_freedom:g} degrees of freedom"
        return self._summary([line])

    def _parameter(self, name: str) -> float:
        family = self._models[0].specification.family
        if family.parameter_name != name:
            raise AttributeError(f"likelihood={family.name!r} has no {name}.")
        return family.parameter

    @property
    def dispersion_(self) -> float:
        """The negative binomial's dispersion."""
        return self._parameter("dispersion")

    @property
    def shape_(self) -> float:
        """The gamma distribution's shape."""
        return self._parameter("shape")

    @property
    def scale_(self) -> float:
        """The scale of Student's t."""
        return self._parameter("scale")

    @property
    def intercept_(self) -> float:
        """The posterior mean of the latent function's constant."""
        return self._models[0].intercept

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.likelihood != "student_t"
        return tags
