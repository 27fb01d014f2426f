"""Probabilities and truncated moments of the multivariate t."""
