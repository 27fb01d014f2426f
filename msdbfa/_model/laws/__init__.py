"""One module for each component law."""
