"""Fits of a few components, such as Gaussians, with the gains and the misfit marginalised."""
