"""``ehtclosure survey``: images over a grid of settings."""
