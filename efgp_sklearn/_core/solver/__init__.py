"""The weight-space system and its solution."""
