"""Integrals over all the variables, for any scale matrix."""
