"""Warm-up, Hamiltonian Monte Carlo and the test of convergence."""

# Gradients: to forget the pilot run, to tune the step, and between checkpoints, a few seconds.
SETTLING, TUNING, SEGMENT = 6000, 2500, 8000
RANK, PROBES = 100, 768  # of the metric: the directions that data fix, as they turn along a chain
SLOW_DIRECTIONS, MOST_RESCALING = 40, 4.0  # curved valleys; much faster would leave them

DURATION = 15.0  # of a trajectory; most directions turn back in π, but the flux needs far longer
BUNDLE, MOST_BUNDLES = 8, 28  # leapfrog steps between checks of the energy; and a bound on cost
ACCEPTANCE = 0.75  # a little over the optimum for a Gaussian, since the curvature varies
STEP_JITTER = 0.5, 1.3  # short steps let a chain leave a tight corner
DIVERGENT = 200.0  # an energy error from which no trajectory returns

ENERGY_ERROR = 1e-3  # a Langevin step's variance per dimension, as Robnik and Seljak advise
MEMORY = 5.0  # how far it keeps its direction, in radii of the posterior, to cross slow valleys

FEWEST_CHAINS, MOST_RHAT, FEWEST_EFFECTIVE = 4, 1.05, 100  # error bars are then good to 10 %
BRIGHT = 0.1  # of the peak; fainter pixels are mostly the prior's
AGREEING_SHARE = 0.95  # of the bright pixels, since some of so many fail by chance
SAME_IMAGE = 0.97  # overlap of two chains' means; those of one mode reach 0.99
MOST_DRAWS = 1000  # a chain's, beyond which they are thinned to save memory
