"""Support for Dask collections, which is imported only when a user passes one."""
