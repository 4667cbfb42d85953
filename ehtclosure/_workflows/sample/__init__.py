"""``ehtclosure sample``: the posterior of an image."""
