"""The paper's algorithm: plan a grid, summarise the rows, and solve for the weights."""
