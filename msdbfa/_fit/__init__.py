"""The fitting loop. ``driver.fit`` reads from top to bottom as the algorithm."""
