"""Predict errors and costs, and choose grids from them. Nothing here reads rows."""
