"""Whole jobs: imaging, comparison, inspection, model fitting and surveys."""
