"""Memory limits, threads and lazy values."""
