"""Stage 2: draw the rows on which candidate clusterings are made and compared."""
