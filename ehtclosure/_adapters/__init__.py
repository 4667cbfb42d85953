"""To and from ehtim's objects."""
