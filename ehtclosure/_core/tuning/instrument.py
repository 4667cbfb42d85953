"""The prior of the gains' widths and of the non-closing noise."""

# Each of these lists the drift, the offset, the jitter and the non-closing noise.
START = 0.15, 0.15, 0.05, 0.03  # wide, so that a first, poor image is not believed
MEDIAN = 0.06, 0.1, 0.02, 0.01  # published error budgets: about 10 %, and 1 to 2 % unclosed
LEAST = 0.04, 0.05, 0.015, 0.007  # an image absorbs some error, so estimates run low
MOST = 1.5, 1.5, 1.5, 0.5  # beyond these a station tells nothing
# Of their logs. A station that is bad in one way is likely to be bad in the others.
COVARIANCE = (0.7, 0.3, 0.3, 0.0), (0.3, 0.4, 0.3, 0.0), (0.3, 0.3, 0.9, 0.0), (0.0, 0.0, 0.0, 0.8)

# The floor and the least non-closing noise stand in for errors that last from scan to scan, which
# an image would turn into ghosts: on M87, lower ones let a second ring in. So they fall only for
# data whose closure phases fit under this χ²/dof, by so many of its standard deviations.
TOO_GOOD = 0.65, 4.0

# For the same reason, a width that is drawn stays above this share of the pilot runs' estimate.
# That is two standard deviations for a bad station, whose lapses would otherwise turn into ghosts.
LEAST_OF_ESTIMATE = 0.6

# Log amplitudes that are weighted by their own S/N come out high by 2 / (S/N)². An image hardly
# shows that, but below this median S/N a posterior's sizes and fluxes would miss their intervals.
UNBIASED_SNR = 15.0

DRIFT_HOURS = 2.0  # gains follow elevation and weather, which change over hours
