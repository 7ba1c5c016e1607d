"""A kernel as a spectrum, and as a prior on a grid."""
