"""Variances, samples, and the model that offers them."""
