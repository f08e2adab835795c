"""Observables, statistics, spectra and linear modes."""
