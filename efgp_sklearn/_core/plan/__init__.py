"""Choosing a grid, and summarising the data on it."""
