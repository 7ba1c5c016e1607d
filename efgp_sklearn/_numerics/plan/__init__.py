"""A problem, its promises, and what can be told of it before any solve."""
