"""What the commands that fit a sky share: its priors, and the checks of the fit."""
