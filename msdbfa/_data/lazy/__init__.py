"""Dask collections. Nothing imports this until it meets one."""
