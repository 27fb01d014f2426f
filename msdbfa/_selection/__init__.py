"""Choosing among fitted models."""
