"""Plots that show whether a fitted model suits its data."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils import check_random_state

from .._interface.inputs import is_points
from .._numerics.data.sphere import Sphere
from .._numerics.fourier.hartley import Array
from .variogram import frame_of, variogram_of

# The quantiles and the residuals that are drawn, at most.
_MOST_QUANTILES, _MOST_MARKERS = 2000, 50_000


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "DiagnosticsDisplay needs matplotlib: pip install matplotlib."
        ) from error
    return plt


def _quantiles(residuals: Array) -> tuple[Array, Array]:
    """Return normal and observed quantiles; of many, more from the tails."""
    count = len(residuals)
    ranks = np.arange(count, dtype=np.intp)
    if count > _MOST_QUANTILES:
        half = np.geomspace(1, count / 2, _MOST_QUANTILES // 2).astype(np.intp) - 1
        ranks = np.union1d(half, count - 1 - half)
    return ndtri((ranks + 0.5) / count), np.sort(residuals)[ranks]


class DiagnosticsDisplay:
    """A variogram, and a quantile plot and a map or series of leave-one-out residuals.

    Make one by `from_estimator`. All parameters are kept as attributes.

    Parameters
    ----------
    bin_edges : ndarray of shape (n_bins + 1,)
        Those of the distances between rows.
    pair_counts, distances : ndarray of shape (n_bins,)
        The pairs of rows in each bin, and their mean distance.
    empirical_variogram, model_variogram : ndarray of shape (n_bins,)
        Half the mean squared difference of y over those pairs, and what the model
        expects of it. Both are NaN for an empty bin.
    residuals : ndarray of shape (n_rows,)
        The leave-one-out residuals over their standard deviations.
    locations : ndarray of shape (n_rows, 1) or (n_rows, 2)
        The first one or two coordinates of those rows.
    location_names : list of str
        The names of those columns.

    Attributes
    ----------
    normal_quantiles, residual_quantiles : ndarray of shape (n_quantiles,)
        The points of the quantile plot.
    figure_ : matplotlib Figure
    ax_ : ndarray of shape (3,)
        The matplotlib Axes.

    Examples
    --------
    >>> import numpy as np
    >>> from efgp_sklearn import DiagnosticsDisplay, EFGPRegressor, Matern
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> model = EFGPRegressor(Matern(0.3), sigma=0.1, optimizer=None).fit(X, X[:, 0])
    >>> DiagnosticsDisplay.from_estimator(model).residuals.shape
    (500,)
    """

    def __init__(
        self,
        *,
        bin_edges: Array,
        pair_counts: Array,
        distances: Array,
        empirical_variogram: Array,
        model_variogram: Array,
        residuals: Array,
        locations: Array,
        location_names: list[str],
    ) -> None:
        self.bin_edges, self.pair_counts = bin_edges, pair_counts
        self.distances = distances
        self.empirical_variogram = empirical_variogram
        self.model_variogram = model_variogram
        self.residuals, self.locations = residuals, locations
        self.location_names = location_names
        self.normal_quantiles, self.residual_quantiles = _quantiles(residuals)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        bins: Any = 20,
        target: int = 0,
        random_state: Any = 0,
        ax: Any = None,
    ) -> DiagnosticsDisplay:
        """Compute and draw the diagnostics of a fitted model that has its rows.

        The variogram is that of y less the kernel's trends. Distances are in the
        columns under its stationary terms, and on the globe they are chords. Past 3,000
        rows, it takes a sample of the pairs. Rows of zero weight are left out.

        Parameters
        ----------
        estimator : EFGPRegressor
            The fitted model.
        bins : int or array-like of shape (n_bins + 1,), default=20
            The number of even bins up to a little past the kernel's range, or their
            edges.
        target : int, default=0
            The column of y.
        random_state : int, RandomState or None, default=0
            Seeds the sample of the pairs.
        ax : array-like of three matplotlib Axes, default=None
            Where to draw; by default in a new figure.

        Returns
        -------
        DiagnosticsDisplay

        Raises
        ------
        ValueError
            If the model kept only a summary of its rows.
        """
        _pyplot()
        if not hasattr(estimator, "leave_one_out"):
            raise TypeError(
                f"DiagnosticsDisplay takes an EFGPRegressor, not a "
                f"{type(estimator).__name__}. From a Pipeline, pass its last step."
            )
        model = estimator._model_with_rows("DiagnosticsDisplay")
        if not is_points(model.rows.X):
            raise ValueError(
                "DiagnosticsDisplay needs numeric X, to measure distances."
            )
        if target not in range(n_targets := model.rows.n_outputs):
            raise ValueError(
                f"target must be from 0 to {n_targets - 1}; got {target!r}."
            )
        found = variogram_of(model, target, bins, check_random_state(random_state))
        residuals, stds = estimator._left_out(model)
        X, names = model.rows.load().X, estimator._column_names()
        parts = frame_of(model, X[:_MOST_QUANTILES]).parts
        globes = [part.columns for part in parts if isinstance(part, Sphere)]
        columns = list(globes[0]) if globes else sorted(parts)[:2]  # type: ignore[type-var]
        return cls(
            bin_edges=found.edges,
            pair_counts=found.counts,
            distances=found.distances,
            empirical_variogram=found.empirical,
            model_variogram=found.model,
            residuals=residuals[:, target] / stds[:, target],
            locations=X[:, columns],
            location_names=[names[column] for column in columns],
        ).plot(ax)

    def plot(self, ax: Any = None) -> DiagnosticsDisplay:
        """Draw the three panels.

        Parameters
        ----------
        ax : array-like of three matplotlib Axes, default=None
            Where to draw; by default in a new figure.

        Returns
        -------
        self : DiagnosticsDisplay
        """
        if ax is None:
            ax = _pyplot().subplots(1, 3, figsize=(13, 4), layout="constrained")[1]
        if np.size(ax) != 3:
            raise ValueError(f"ax must hold three Axes, and has {np.size(ax)}.")
        self.ax_ = np.ravel(ax)
        self.figure_ = self.ax_[0].figure
        self._plot_variogram(self.ax_[0])
        self._plot_quantiles(self.ax_[1])
        self._plot_residuals(self.ax_[2])
        return self

    def _plot_variogram(self, ax: Any) -> None:
        ax.plot(self.distances, self.empirical_variogram, "o", label="data")
        ax.plot(self.distances, self.model_variogram, label="model")
        ax.set(xlabel="distance", ylabel="semivariance", title="Variogram")
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.legend()

    def _plot_quantiles(self, ax: Any) -> None:
        ax.plot(self.normal_quantiles, self.residual_quantiles, ".")
        ax.axline((0, 0), slope=1, color="C1")
        ax.set(xlabel="normal quantile", ylabel="standardised residual")
        ax.set(title="Leave-one-out quantiles")

    def _plot_residuals(self, ax: Any) -> None:
        shown = np.random.default_rng(0).permutation(len(self.residuals))[
            :_MOST_MARKERS
        ]
        residuals, locations = self.residuals[shown], self.locations[shown].T
        style = {"s": np.clip(3e4 / len(shown), 1, 25), "linewidths": 0}
        ax.set(xlabel=self.location_names[0], title="Leave-one-out residuals")
        if len(locations) == 1:
            ax.scatter(*locations, residuals, **style)
            ax.axhline(0, color="C1")
            ax.set(ylabel="standardised residual")
            return
        markers = ax.scatter(
            *locations, c=residuals, cmap="coolwarm", vmin=-3, vmax=3, **style
        )
        ax.set(ylabel=self.location_names[1])
        ax.figure.colorbar(markers, ax=ax, label="standardised residual", extend="both")
