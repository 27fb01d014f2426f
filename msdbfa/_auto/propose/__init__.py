"""Stage 3: make the candidate clusterings."""
