"""The audit's server imports this, so that its processes start with compiled loops."""

from threadpoolctl import threadpool_limits

from ..measure import load_compiled_loops

with threadpool_limits(1):
    load_compiled_loops()
