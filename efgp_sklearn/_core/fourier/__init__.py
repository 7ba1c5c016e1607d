"""Series on a grid, and the transforms between them and points."""
