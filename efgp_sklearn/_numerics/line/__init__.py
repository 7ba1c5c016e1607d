"""A direct solver for one axis: states for what decays, and features for the rest."""
