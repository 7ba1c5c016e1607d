"""Gaussian process regression on an equispaced Fourier grid, for scikit-learn."""

from ._estimator import EFGPRegressor
from .kernels import RBF, Columns, LonLat, Matern, Oscillator, Rotated

__all__ = [
    "RBF",
    "Columns",
    "EFGPRegressor",
    "LonLat",
    "Matern",
    "Oscillator",
    "Rotated",
]
__version__ = "0.2.0"
