"""A user's table goes in here, once, and comes out as standardised blocks of rows."""
