"""What an analyst reads: the errors of theta, a summary, and diagnostic plots."""
