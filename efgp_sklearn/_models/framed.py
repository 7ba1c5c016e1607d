"""What the models of the Fourier path share: a kernel on a frame, with covariates."""

from __future__ import annotations

from abc import abstractmethod
from copy import deepcopy

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._interface.kernel_adapter import KernelAdapter
from .._numerics.fourier.hartley import Array
from .._numerics.plan.problem import Problem
from .base import Model


class FramedModel(Model):
    """A posterior whose solvers see the axes and covariates of its kernel's frame."""

    method = "efgp"

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.kernel, KernelAdapter)
        self.problem, self.adapter, self.noise = problem, problem.kernel, problem.noise
        self.scaling, self.settings = problem.dataset.scaling, problem.settings
        self.kernel = deepcopy(self.fitted_kernel)

    @property
    def fitted_kernel(self) -> Kernel:
        return self.adapter.wrapped

    def kernel_for(self, X: Array) -> KernelAdapter:
        return self.adapter

    @property
    def n_rows(self) -> int:
        return self.problem.dataset.stats.count

    def extent_for(self, kernel: KernelAdapter) -> Array:
        box = self.problem.dataset.stats.box
        return np.where(box.active, box.extent, 1.0)

    @abstractmethod
    def _covariate_effects(self) -> Array:
        """Return the mean effects (k, p) of the frame's covariates."""

    @abstractmethod
    def _trend_effects(self) -> tuple[Array, Array]:
        """Return `effects` without a frame, when the axes are the columns."""

    def effects(self) -> tuple[Array, Array]:
        if (frame := self.adapter.frame) is None:
            return self._trend_effects()
        n_outputs, count = len(self.scaling.scale), frame.n_columns
        if not frame.covariates:
            return np.zeros((n_outputs, count)), np.zeros((count, count))
        is_column = [[each == c for c in range(count)] for each in frame.covariates]
        chosen = np.array(is_column, float)
        root = chosen.T @ self.effect_covariance_root
        return self._covariate_effects() @ chosen, root @ root.T
