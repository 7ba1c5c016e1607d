"""The models that answer the estimator's questions, and how each is fitted."""
