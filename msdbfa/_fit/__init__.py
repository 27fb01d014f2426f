"""The fitting loop: row blocks, preparation, starts and the two algorithms."""
