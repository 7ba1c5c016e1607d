"""A regression problem: what every plan and solver starts from."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..data.dataset import Dataset
from ..data.rows import Rows
from ..data.stats import DataStats, Scaling
from ..fourier.hartley import Array
from ..kernel.mixture import UnsupportedKernelError
from ..kernel.spectrum import Kernel
from ..support.resources import Settings
from .truncation import TruncationTable

# The promises: the relative error of a standard deviation at worst, and nats a row.
PROMISED_STD_ERROR, PROMISED_NATS = 0.1, 0.002


@dataclass(frozen=True)
class Problem:
    """A kernel, data, and the user's limits.

    Attributes
    ----------
    noise : float
        The noise variance of a row of unit weight, apart from the kernel's white noise.
    """

    kernel: Kernel
    dataset: Dataset
    noise: float
    settings: Settings

    @classmethod
    def of_rows(
        cls,
        kernel: Kernel,
        rows: Rows,
        total_noise: float,
        settings: Settings,
        unit: float = 1.0,
    ) -> Problem:
        """Return the problem for loaded rows, whose y is in the kernel's units.

        ``unit`` is what the tolerance is relative to.
        """
        stats, ones = DataStats.of(rows), np.ones(rows.n_outputs)
        scaling, box = Scaling(0 * ones, ones, unit * ones), stats.box
        # The solver on a line takes some kernels that have no spectrum.
        with suppress(UnsupportedKernelError):
            box = kernel.spectrum.grid_box(box)
        dataset = Dataset.of(rows, stats, scaling, box)
        return cls(kernel, dataset, total_noise - kernel.white, settings)

    def with_rows(self, rows: Rows) -> Problem:
        """Return the problem for other loaded rows, at the same absolute tolerance."""
        unit = float(self.dataset.scaling.unit.min())
        return self.of_rows(self.kernel, rows, self.total_noise, self.settings, unit)

    @property
    def total_noise(self) -> float:
        """The noise variance of a row of unit weight: the paper's ``sigma**2``."""
        return self.noise + self.kernel.spectrum.white

    @property
    def allowed_errors(self) -> Array:
        """The error (k,) of each output's mean that tol stands for."""
        return self.settings.tol * self.dataset.scaling.unit

    def table(self) -> TruncationTable:
        """Return what typical rows tell at each frequency."""
        dataset = self.dataset
        noise = dataset.typical_noise(self.total_noise)
        return TruncationTable(self.kernel.spectrum, dataset.geometry, noise)

    def with_white_as_noise(self, kernel: Kernel) -> Problem:
        """Return the same posterior under a kernel that lacks the white noise."""
        return replace(self, kernel=kernel, noise=self.noise + self.kernel.white)

    def without_covariates(self) -> Problem:
        """Return the problem that is left if the covariates' effects are known."""
        return replace(self, dataset=self.dataset.without_covariates())

    def finer(self, share: float) -> Problem:
        """Return the same problem at a share of its tolerance."""
        tol = share * self.settings.tol
        return replace(self, settings=replace(self.settings, tol=tol))

    def fresh(self) -> Problem:
        """Return a copy whose data passes leave this one's dataset alone."""
        return replace(self, dataset=self.dataset.fresh())
