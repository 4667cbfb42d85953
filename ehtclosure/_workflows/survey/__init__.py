"""Surveys: many reconstructions over a grid of settings."""
