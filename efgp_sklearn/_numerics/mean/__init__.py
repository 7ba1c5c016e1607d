"""The posterior mean to a tolerance: solve, measure the error, refine."""
