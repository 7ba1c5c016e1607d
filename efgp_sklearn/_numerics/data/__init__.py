"""Rows, and the sums that stand for them."""
