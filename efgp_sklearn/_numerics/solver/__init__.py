"""The weight-space system on a given summary, and its solution."""
