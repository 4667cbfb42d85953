"""The instrument: station gains, their priors, and the solvers for them."""
