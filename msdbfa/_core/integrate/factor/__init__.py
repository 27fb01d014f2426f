"""Integrals over the factors and the mixing variable, for a scale in factor form."""
