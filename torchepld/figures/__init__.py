"""Figures of every table."""
