"""The algorithms for mean, variance, likelihood and samples, behind one interface."""
