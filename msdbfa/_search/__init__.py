"""Choosing a model from a grid by an information criterion, as ``ModelSearch`` does."""
