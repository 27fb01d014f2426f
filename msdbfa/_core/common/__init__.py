"""Buffers, threads, small matrices and special functions: one of each."""
