"""The priors of the fractional polarisation m, of the leakage, and of the R/L gain ratios."""

LEAKAGE_WIDTH = 0.1  # of each part of a D-term; most are a few per cent, and the worst are 15
EXTENDED_WIDTH = 0.1  # of each part of the polarised share of the flux outside the field
MEAN_WIDTH = 0.2  # of m's mean. It is not fitted, since leakage can mimic it and would hide it.
# The rms of m about that mean, and its correlation length in resolutions: the median and the width
# of a log-normal prior, then the bounds. Beyond an rms of 0.45, over 1 % of |m| would pass 1.
SIZE, LENGTH = (0.15, 1.5, 0.001, 0.45), (0.8, 0.7, 0.2, 8.0)
HIGHEST_FRACTION = 0.99  # |m| is cut to this where the prior alone would pass 1

# Only the modes of m that the data see are solved for, and the rest follow the prior. The time goes
# as the square of their number.
MOST_MODES, LEAST_INFORMATION = 700, 0.01
ROUNDS = 4  # of fitting the noise, the prior and the second order; the third changes little
FEWEST_DRAWS = 100  # they give errors to 7 %

# Non-closing noise of the cross-hands: a floor in units of the largest amplitude, a fraction of the
# cross-hand itself, and each station's fraction of Stokes I. Wide priors' medians; then the least.
NOISE, LEAST_NOISE = (0.002, 0.03, 0.003), (0.0005, 0.01, 0.001)

RATIO_WIDTH = 0.3  # of a station's constant log R/L ratio, once large phases are out
RATIO_JITTERS = 0.002, 0.006, 0.02, 0.06, 0.2  # from scan to scan; the likeliest is taken
RATIO_NOISE = 0.01, 0.005  # leakage parts RR from LL by this fraction, and share of the largest
