"""Spectral index and core shift, from independent posteriors at several frequencies."""
