"""Lattices, their symmetry, bonds and wave vectors."""
