"""The posterior mean, to a measured tolerance."""
