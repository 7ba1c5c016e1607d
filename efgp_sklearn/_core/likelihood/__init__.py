"""The marginal likelihood and its maximum."""
