"""Initial states, the minimiser and Monte Carlo."""
