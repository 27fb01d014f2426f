"""One E-step for each component law, and the pass over rows that they share."""
