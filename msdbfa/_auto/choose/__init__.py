"""Stage 4: choose one of the candidate clusterings, or one group."""
