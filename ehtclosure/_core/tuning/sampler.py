"""Warm-up, the sampler and the test of convergence."""

# Gradients in each stage of warm-up. The first two gather positions for the metric: one that has
# seen only a corner of the posterior costs several times as much later. The last tunes the step.
WARM_UP = 1500, 3500, 1500
# After so many whole segments, chains that lack this factor of effective draws are tuned again.
# That loses their draws so far, which are then under a quarter of all. One segment measures the
# factor only to about 2, and M87 gains nothing from a second tuning.
REFITS = {1: 8.0, 4: 4.0}
SEEN = 24  # positions from each chain and stage; four chains then give the metric twice its rank
BETWEEN_WIDTHS = 1000  # gradients; a draw of the widths costs as much as 50 to 100
SEGMENT = 8000  # gradients between checkpoints: a few seconds
SHORTEST_SEGMENT = 0.25  # of that, for chains that are nearly done; a shorter one is mostly set-up
RANK, PROBES = 100, 576  # of the metric: the directions that data fix, as they turn along a chain
# A chain meets this much curvature anyway, and slowing it further there only slows it down.
FREE_CURVATURE = 30.0
# Until chains have measured the spread, directions are taken to be wide up to this curvature. That
# guess counts as so many positions for each direction.
TURNING_CURVATURE, GUESS_WEIGHT = 250.0, 0.4
# On M87 and 3C 111, a few directions are curved, and more of anything gains under 10 %.
SHEAR_RANK, SHEAR_FEATURES, SHEAR_PROBES, SHEAR_POSITIONS = 6, 24, 16, 100
SHEAR_RIDGE = 0.03  # of a unit variance, so that a direction that no chain has crossed stays flat

DURATION = 1.5  # of a trajectory: most directions forget their start in π / 2
PERSISTENCE = 0.95  # of the direction, so that it lasts about as long as a run of acceptances
MOST_STEPS = 200  # in a trajectory, so that stiff data still give enough draws to judge
ACCEPTANCE = 0.94  # at 0.9, half the runs on M87 meet a burst of divergences, and must go on
STEP_JITTER = 0.7, 1.1  # short steps let a chain leave a tight corner
# A trajectory with less chance than this is tried again with this share of the step. Chains in the
# posterior's tight corners otherwise stood still for up to 60 draws.
HOPELESS, RETRY_STEP = 0.05, 0.4
DIVERGENT = 1000.0  # an energy error; the limit on the speed makes it rarer than in leapfrog steps
DIVERGENCE_PENALTY = 15.0  # 1 % of divergences then shortens the step as much as 15 % of rejections

ENERGY_ERROR = 1e-3  # a Langevin step's variance per dimension, as Robnik and Seljak advise
MEMORY = 5.0  # how far it keeps its direction, in radii of the posterior, to cross slow valleys

FEWEST_CHAINS, FEWEST_EFFECTIVE, MOST_RHAT = 4, 400, 1.01  # as Vehtari et al. (2021) advise
MOST_PIXEL_RHAT = 1.02  # pixels are so many that some pass 1.01 by chance
MOST_DIVERGENT = 0.005  # our own limit; Stan allows none, but we try each one again
BRIGHT = 0.1  # of the peak; fainter pixels are mostly the prior's
AGREEING_SHARE = 0.95  # of the bright pixels, since some of so many fail by chance
SAME_IMAGE = 0.97  # overlap of two chains' means; those of one mode reach 0.99
# In log evidence. The Laplace approximation's error is taken to be as large as the difference that
# two meshes give for one mode. A mode four times that far behind is dropped.
LAPLACE_ERROR, DROPPED = 3.0, 12.0
MOST_DRAWS = 1000  # a chain's, beyond which they are thinned to save memory
# A feature is absent from an image that has under this share of it. Features that good pilot runs
# lack stay under 0.05 of the peak on known skies, so one over a quarter draws a warning.
ABSENT, DISPENSABLE = 0.3, 0.25
