"""Translation between ehtim objects and the numerical core."""
