"""Warm-up, the sampler and the test of convergence."""

# Gradients in each stage of warm-up. A metric that has seen only a corner of the posterior costs
# several times as much later.
WARM_UP = 4000, 4000, 6000
SEGMENT = 8000  # gradients between checkpoints: a few seconds
RANK, PROBES = 100, 384  # of the metric: the directions that data fix, as they turn along a chain
FREE_CURVATURE = 250.0  # from 150 to 500, contrast and smoothness mix several times as fast as at 1

DURATION = 3.0  # of a trajectory: most directions turn back in π
PERSISTENCE = 0.85  # of the direction, so that it lasts about as long as a run of acceptances
MOST_STEPS = 400  # in a trajectory, so that stiff data still give enough draws to judge
ACCEPTANCE = 0.9  # at 0.85, about 1 % of trajectories diverge
STEP_JITTER = 0.7, 1.1  # short steps let a chain leave a tight corner
DIVERGENT = 1000.0  # the energy error that Stan calls a divergence
DIVERGENCE_PENALTY = 15.0  # 1 % of divergences then shortens the step as much as 15 % of rejections
BURN_IN = 1 / 8  # of the segments; they saw the step's largest changes

ENERGY_ERROR = 1e-3  # a Langevin step's variance per dimension, as Robnik and Seljak advise
MEMORY = 5.0  # how far it keeps its direction, in radii of the posterior, to cross slow valleys

# Stan's standard (Vehtari et al. 2021). Pixels are so many that they get a little more R-hat.
FEWEST_CHAINS, FEWEST_EFFECTIVE, MOST_RHAT, MOST_PIXEL_RHAT, MOST_DIVERGENT = (
    4,
    400,
    1.01,
    1.02,
    0.005,
)
BRIGHT = 0.1  # of the peak; fainter pixels are mostly the prior's
AGREEING_SHARE = 0.95  # of the bright pixels, since some of so many fail by chance
SAME_IMAGE = 0.97  # overlap of two chains' means; those of one mode reach 0.99
# In log evidence. The Laplace approximation's error is taken to be as large as the difference that
# two meshes give for one mode. A mode four times that far behind is dropped.
LAPLACE_ERROR, DROPPED = 3.0, 12.0
MOST_DRAWS = 1000  # a chain's, beyond which they are thinned to save memory
