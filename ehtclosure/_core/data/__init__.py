"""Observed data: rows of visibilities, bands, and what is done to them before any model."""
