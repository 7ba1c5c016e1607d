"""Small dense systems on neighbourhoods, where the modes are too many to factor."""
