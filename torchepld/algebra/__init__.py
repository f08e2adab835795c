"""Operators, charts, formulas and random numbers: what needs no model."""
