"""The classifier's methods. They validate, delegate and shape the results."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit
from sklearn.base import ClassifierMixin, clone
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils.parallel import Parallel, delayed

from ._interface.inputs import as_theta, is_dask
from ._interface.labels import Contest, as_labels, codes_of, weighted_classes, winners
from ._interface.options import Options
from ._latent import LatentEstimator, source_of
from ._models.fit import stats_of
from ._models.laplace import LaplaceModel
from ._models.laplace_fit import fit_laplace
from ._models.specification import Specification
from ._numerics.data.rows import MappedSource, Rows, Source
from ._numerics.fourier.hartley import Array
from ._numerics.laplace.families import Bernoulli
from ._numerics.support import progress

Self = TypeVar("Self", bound="BaseClassifier")


def _encoded(y: Any) -> tuple[Array, Any]:
    """Return the sorted classes, and each label's place among them."""
    if is_dask(y):
        from ._dask.labels import encoded_lazily

        return encoded_lazily(y)
    classes = np.unique(labels := as_labels(y))
    return classes, codes_of(classes, labels)


def _fit_contest(
    source: Source, contest: Contest, options: Options, most_steps: int
) -> tuple[LaplaceModel, list[str]]:
    rows = MappedSource.of(source, contest)
    stats, options = stats_of(rows), deepcopy(options)
    given = Specification.for_rows(options.kernel, Bernoulli(), stats.moments)
    return fit_laplace(given, rows, stats, options, most_steps)


def _hits(predict: Callable[[Array], Array], codes: Array, rows: Rows) -> Rows:
    """Return rows whose y is 1 where theirs is the code of the predicted class."""
    rows = rows.load()
    return replace(rows, y=(codes[predict(rows.X)][:, None] == rows.y).astype(float))


def _chances(models: tuple[LaplaceModel, ...], X: Array) -> Array:
    """Return each contest's probability (n, m) of its positive class."""
    return np.column_stack(
        [Bernoulli.probability(model.mean(X), model.variance(X)) for model in models]
    )


def _probabilities(models: tuple[LaplaceModel, ...], X: Array) -> Array:
    if len(models) > 1:
        chances = np.maximum(_chances(models, X), 1e-300)
        return chances / chances.sum(axis=1, keepdims=True)
    mean = models[0].mean(X)
    # The smaller of the two keeps its digits.
    less = Bernoulli.probability(-np.abs(mean), models[0].variance(X))
    both = np.column_stack([1 - less, less])
    return np.where(mean[:, None] > 0, both[:, ::-1], both)


def _predicted_codes(
    models: tuple[LaplaceModel, ...], contests: list[Contest], n_classes: int, X: Array
) -> Array:
    if len(models) == 1:
        return (models[0].mean(X) > 0).astype(np.intp)
    if contests[0].negative is None:
        return _chances(models, X).argmax(axis=1)
    return winners(contests, n_classes, _chances(models, X))


class BaseClassifier(ClassifierMixin, LatentEstimator):
    """The methods of `EFGPClassifier`, which states the parameters."""

    max_iter_predict: int
    copy_X_train: bool
    multi_class: str
    n_jobs: int | None

    _ON_DEMAND = (*LatentEstimator._ON_DEMAND, "base_estimator_", "pi_", "W_sr_", "L_")

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the posterior mode, and learn the kernel unless `optimizer` is None.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 acts as a repeated row, so k successes
            in n trials are a row of each class, of the weights k and n - k.

        Returns
        -------
        self : EFGPClassifier

        Raises
        ------
        ValueError
            If the input is not finite, has one class, or neither path can hold the
            problem. An earlier fit is then left as it was.

        Warns
        -----
        ConvergenceWarning
            If `tol` is out of reach, or the search ends at a bound or a limit.
        """
        default = ConstantKernel(1.0, "fixed") * RBF(1.0, "fixed")
        options = self._options(
            default, "max_iter_predict warm_start copy_X_train multi_class n_jobs"
        )
        with self._all_or_nothing(), progress.showing(self.verbose):
            X = self._points(X, reset=True)
            options = self._for_columns(replace(options, copy=bool(self.copy_X_train)))
            classes, codes = _encoded(y)
            source = source_of(X, codes, sample_weight)
            stats_of(source)
            self.classes_, source = weighted_classes(classes, source)
            self._multi_class = self.multi_class
            # Dask has workers of its own.
            jobs = self.n_jobs if isinstance(source, Rows) else 1
            fits = Parallel(jobs if len(self._contests) > 1 else 1)(
                delayed(_fit_contest)(source, contest, options, self.max_iter_predict)
                for contest in self._contests
            )
            self._fitted = tuple(model for model, _ in fits)
        self._announce([note for _, notes in fits for note in notes])
        return self

    @property
    def n_classes_(self) -> int:
        """The number of classes."""
        return len(self.classes_)

    @property
    def _contests(self) -> list[Contest]:
        return Contest.all_of(self.n_classes_, self._multi_class)

    def predict(self, X: Any) -> Any:
        """Predict the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives a lazy Dask array.

        Returns
        -------
        ndarray of shape (n_points,)
            Labels from `classes_`.
        """
        X = self._query(X)
        given = self._models, self._contests, self.n_classes_
        codes = self._on_points(partial(_predicted_codes, *given), X)
        if not is_dask(X):
            return self.classes_[codes]
        from ._dask.labels import labels_at

        return labels_at(self.classes_, codes)

    def predict_proba(self, X: Any) -> Any:
        """Predict each class's probability, with the latent function integrated out.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives a lazy Dask array.

        Returns
        -------
        ndarray of shape (n_points, n_classes)
            In the order of `classes_`.

        Raises
        ------
        ValueError
            For three or more classes under ``multi_class="one_vs_one"``.
        """
        X = self._query(X)
        if self._contests[0].negative is not None:
            raise ValueError(
                "one_vs_one multi-class mode gives no probabilities. Fit with "
                "multi_class='one_vs_rest'."
            )
        function = partial(_probabilities, self._models)
        return self._on_points(function, X, (self.n_classes_,))

    def latent_mean_and_variance(self, X: Any) -> tuple[Any, Any]:
        """Predict the log odds of the second of two classes.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Any points. A Dask collection gives lazy Dask arrays.

        Returns
        -------
        latent_mean, latent_var : ndarray of shape (n_points,)
            The variance includes any ``WhiteKernel``.
        """
        if len(self._models) > 1:
            # Programs match scikit-learn's wording.
            raise ValueError(
                "Returning the mean and variance of the latent function f is only "
                f"supported for binary classification, and there are {self.n_classes_} "
                "classes. Each of base_estimator_.estimators_ has its own."
            )
        return self._latent(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the rows whose class is predicted.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An array, data frame or Dask collection.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        float
        """
        if not any(map(is_dask, (X, y, sample_weight))):
            return super().score(X, y, sample_weight)
        X, (classes, codes) = self._query(X), _encoded(y)
        # A label that the fit has not seen is never predicted.
        places = {label: place for place, label in enumerate(classes.tolist())}
        theirs = np.array([places.get(label, -1) for label in self.classes_.tolist()])
        predict = partial(_predicted_codes, self._models, self._contests, len(theirs))
        hits = MappedSource(
            source_of(X, codes, sample_weight), partial(_hits, predict, theirs)
        )
        return float(stats_of(hits).moments.mean[0])

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return Laplace's log marginal likelihood of the training rows.

        Parameters
        ----------
        theta : array-like of shape (n_kernel_params,), default=None
            Log-hyperparameters; by default those of `kernel_`. With three or more
            classes, they may also be one kernel's, which all the problems then take.
        eval_gradient : bool, default=False
            Whether to return the gradient too. Needs `theta`.
        clone_kernel : bool, default=True
            If False, `kernel_` takes `theta`, as in scikit-learn.

        Returns
        -------
        log_likelihood : float
            With three or more classes, the mean over the problems.
        gradient : ndarray of the shape of theta
            Only with `eval_gradient`.
        """
        if theta is None:
            return self._fitted_likelihood(eval_gradient)
        if len(self._models) == 1:
            return self._likelihood(theta, eval_gradient, clone_kernel)
        size, binary = self._models[0].specification.kernel.n_dims, self._binary()
        theta = as_theta(theta, size, size * len(binary))
        thetas = np.resize(theta, (len(binary), size))
        found = [
            each.log_marginal_likelihood(own, eval_gradient, clone_kernel)
            for each, own in zip(binary, thetas, strict=True)
        ]
        if not eval_gradient:
            return np.mean(found)
        values, gradients = map(np.array, zip(*found, strict=True))
        gradient = gradients.sum(axis=0) if len(theta) == size else gradients.ravel()
        return values.mean(), gradient / len(binary)

    def summary(self) -> str:
        """Return a table of the fit, which shows in terminals and in notebooks.

        For each binary problem it has the hyperparameters with 95% intervals, the
        effects with their errors, and the log marginal likelihood.

        Returns
        -------
        str
        """
        self._require_fitted()
        labels, lines = self.classes_.tolist(), []
        for contest in self._contests:
            other = 0 if self.n_classes_ == 2 else contest.negative
            against = "the rest" if other is None else repr(labels[other])
            lines.append(f"logistic, {labels[contest.positive]!r} against {against}")
        return self._summary(lines)

    def _binary(self) -> list[BaseClassifier]:
        """Return a classifier of 0 and 1 for each problem, on this one's own models."""
        each = [clone(self) for _ in self._models]
        for binary, model in zip(each, self._models, strict=True):
            vars(binary).update(vars(self), _fitted=(model,), classes_=np.array([0, 1]))
        return each

    @property
    def base_estimator_(self) -> Any:
        """The classifier of two classes, or scikit-learn's scheme of several."""
        if len(self._models) == 1:
            return self
        by_pairs = self._contests[0].negative is not None
        scheme = OneVsOneClassifier if by_pairs else OneVsRestClassifier
        found = scheme(clone(self), n_jobs=self.n_jobs)
        found.estimators_, found.classes_ = self._binary(), self.classes_
        if by_pairs:
            found.pairwise_indices_ = None
        else:
            found.label_binarizer_ = LabelBinarizer().fit(self.classes_)
        return found

    def _with_rows(self, name: str) -> LaplaceModel:
        if len(self._models) > 1 or self._models[0].is_sampled:
            raise AttributeError(
                f"{name} needs two classes, and training rows that were in memory."
            )
        return self._models[0]

    @property
    def X_train_(self) -> Array:
        """The training points of positive weight."""
        return self._with_rows("X_train_").rows.X

    @property
    def y_train_(self) -> Array:
        """Their classes, as 0 and 1."""
        return self._with_rows("y_train_").rows.y[:, 0].astype(np.int64)

    @property
    def pi_(self) -> Array:
        """The probability of class 1 at the training points, at the mode."""
        model = self._with_rows("pi_")
        return expit(model.specification.observations(model.rows).latent(model.mode)[0])

    @property
    def W_sr_(self) -> Array:
        """The root of the log likelihood's curvature there."""
        chances = self.pi_
        return np.sqrt(chances * (1 - chances))

    @property
    def L_(self) -> Array:
        """The Cholesky factor of ``I + W_sr_ K W_sr_``; exact path only."""
        model = self._with_rows("L_")
        if not model.exact or model.rows.counts is not None:
            raise AttributeError("L_ needs method='exact', and rows without weights.")
        roots, matrix = self.W_sr_, model.specification.kernel(model.rows.X)
        return np.linalg.cholesky(np.eye(len(roots)) + roots[:, None] * matrix * roots)
