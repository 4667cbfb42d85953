"""``ehtclosure spectrum``: the spectral index and the core shift."""
