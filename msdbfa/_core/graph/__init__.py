"""Distances between rows: k-means, Ward's method, nearest neighbours and communities."""
