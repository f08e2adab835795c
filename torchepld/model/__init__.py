"""Descriptions of a model and of a run, and their lowering to plain tensors."""
