"""Observables, the recorders that keep them, and their statistics.

    what is measured on a state    observables, energies, atoms, topology
    what a run keeps of it         recorders, averages, histograms, profiles, spectrum, spectrum_channel
    what is made of that           errorbars, thermodynamics, reweighting, tables

The last group works from a checkpoint alone, without the model.
"""
