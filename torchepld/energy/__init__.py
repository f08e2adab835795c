"""The energy as one polynomial, and what follows from it."""
