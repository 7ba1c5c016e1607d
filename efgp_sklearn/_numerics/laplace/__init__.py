"""Likelihoods that are not Gaussian, by Laplace's approximation above any solver."""
