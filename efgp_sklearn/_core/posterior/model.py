"""A fitted model on the Fourier path: the mean, and everything else on demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..caching import Cached
from ..data.rows import Rows
from ..fourier.hartley import Array
from ..kernel.spectrum import Covariance
from ..likelihood.objective import PROMISE, Objective
from ..mean.fitting import fit_mean
from ..mean.forecast import Forecast
from ..mean.result import Mean
from ..plan.dataset import Dataset
from ..resources import Settings, TooLargeError
from .sampling import sample_deviations
from .variance import PROMISED_STD_ERROR, Variance

Result = TypeVar("Result")
# Likelihoods within half this step of one another share a discretisation.
_ANCHOR_STEP = 0.1


@dataclass
class FourierPosterior(Cached):
    """The posterior, in the kernel's units. Results do not depend on earlier calls.

    Attributes
    ----------
    noise : float
        The noise variance that is not the kernel's own.
    borrowed : Rows or None
        The caller's own arrays, read only where the summary falls short, and never
        pickled.
    """

    covariance: Covariance
    dataset: Dataset
    noise: float
    settings: Settings
    mean: Mean
    borrowed: Rows | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "borrowed": None}

    @property
    def total_noise(self) -> float:
        """The noise variance of a row of unit weight."""
        return self.noise + self.covariance.spectrum.white

    @property
    def rows(self) -> Rows | None:
        """The training rows, if they are still at hand."""
        source = self.dataset.source
        return source if isinstance(source, Rows) else self.borrowed

    def _from_summary_or_rows(
        self, compute: Callable[[Dataset], Result], good: Callable[[Result], bool]
    ) -> Result:
        if self.borrowed is None:
            return compute(self.dataset.fresh())
        try:
            if good(result := compute(self.dataset)):
                return result
        except TooLargeError:
            pass
        return compute(replace(self.dataset, source=self.borrowed, summary=None))

    @cached_property
    def outer_mean(self) -> Mean:
        """The mean that holds outside the box too; `mean` may hold only inside."""
        if self.mean.skirt is None:
            return self.mean

        def compute(dataset: Dataset) -> Mean:
            spectrum, noise = self.covariance.spectrum, self.total_noise
            return fit_mean(
                Forecast.of(spectrum, dataset, noise, self.settings), self.mean
            )

        return self._from_summary_or_rows(
            compute, lambda m: m.error <= 1.3 * self.settings.tol
        )

    def outside(self, X: Array) -> Array:
        """Return which of X (n, d) need `outer_mean`."""
        if self.mean.skirt is None:
            return np.zeros(len(X), dtype=bool)
        return ~self.mean.grid.box.contains(X, self.mean.skirt)

    @cached_property
    def variance(self) -> Variance:
        """The latent function's posterior variance."""
        return self._from_summary_or_rows(
            lambda data: Variance(
                self.covariance, data, self.total_noise, self.settings
            ),
            lambda variance: variance.error <= PROMISED_STD_ERROR,
        )

    def likelihood(self, theta: Array, gradient: bool) -> tuple[float, Array, float]:
        """Return the log likelihood, its gradient, and its error in nats a row."""
        fitted = self.covariance.theta
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(
                np.round((theta - fitted) / _ANCHOR_STEP), posinf=0, neginf=0
            )
        anchor = np.where(np.isfinite(fitted), fitted + _ANCHOR_STEP * steps, theta)

        def compute(dataset: Dataset) -> tuple[float, Array, float]:
            objective = Objective(self.covariance, dataset, self.noise, self.settings)
            found, error = objective.converged(
                theta, int(gradient and len(theta) > 0), anchor
            )
            return found.value, found.gradient, error

        return self._from_summary_or_rows(compute, lambda found: found[2] <= PROMISE)

    def deviations(
        self, X: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Return draws (n, count) about the mean, and their variance's error."""
        spectrum, dataset = self.covariance.spectrum, self.dataset.fresh()
        return sample_deviations(
            spectrum,
            dataset,
            self.total_noise,
            X,
            count,
            rng,
            self.settings,
            lambda Z: self.variance(Z)[0],
        )
