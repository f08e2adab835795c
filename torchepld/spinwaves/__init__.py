"""Ground states of a magnetic cell, their stability, and the linear modes about them."""
