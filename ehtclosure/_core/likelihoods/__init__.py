"""Likelihoods of model visibilities, with the gains marginalised."""
