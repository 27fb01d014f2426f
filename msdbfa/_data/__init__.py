"""Reading a user's table, and turning it into standardised blocks of rows."""
