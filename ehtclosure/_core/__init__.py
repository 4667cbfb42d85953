"""Likelihoods, gain solvers and imaging on plain arrays. Nothing here imports ehtim."""
