"""The kernel split: conjugate gradients on the rows, for rough or clustered data."""
