"""Stage 6: describe the clusters of the final mixture."""
