"""Gaussian process regression on an equispaced Fourier grid, for scikit-learn."""

from ._estimator import EFGPRegressor
from .kernels import RBF, Matern

__all__ = ["RBF", "EFGPRegressor", "Matern"]
__version__ = "0.2.0"
