"""Saved models: the current format, and the way up from earlier ones."""
