"""Posterior variances and covariances: factored, local and checked, or by solves."""
