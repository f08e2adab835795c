"""Checks against Boltzmann and Fokker-Planck, and exact results."""
