"""Choose back ends, hold the posterior, and search for hyperparameters."""
