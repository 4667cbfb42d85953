"""``ehtclosure demo``: a comparison or a posterior of a simulated ring."""
