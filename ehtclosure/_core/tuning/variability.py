"""The prior of a source that varies within the track."""

# Log-normal priors. Their medians are what simulations of accretion give for Sgr A*, and the sizes
# are wide enough to reach a source that is as good as static.
SIZE, LENGTH, HOURS = (0.1, 1.2), (0.45, 0.5), (0.5, 0.8)
FLUX_SIZE, FLUX_HOURS = (0.03, 1.2), (1.0, 0.7)  # of the light curve

# The flicker is kept in the patterns that one scan sees at over this S/N, at the medians above.
LEAST_SNR, MOST_PATTERNS = 0.15, 64
PILOT_EFFORT = 3  # times the gradients in a round, since the mean moves only with the flicker
