"""Readers of run files and of other programs' files."""
