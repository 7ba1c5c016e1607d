"""Series on a grid, the transforms between them and points, and their costs."""
