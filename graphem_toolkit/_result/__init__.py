"""What a fit found, as plain data, and what follows from it."""
