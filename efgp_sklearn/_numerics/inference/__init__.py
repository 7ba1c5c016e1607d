"""Above the solvers: the likelihood, the search, draws, and which solver runs."""
