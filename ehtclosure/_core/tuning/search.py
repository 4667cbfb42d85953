"""The pilot runs."""

# Gradients in a round, rounds of cooling and of fitting the errors, and curvature probes a round.
# A blind run just finds M87's ring. A run on a fitted mesh starts from it, and settles the errors.
BLIND, FITTED = (110, 9, 3, 48), (250, 2, 4, 120)
# A crescent or a lopsided double can settle facing the wrong way, and most random starts may do so.
# These runs start from the best image turned by 180°.
CHALLENGERS = 2
CHALLENGE = 110, 3, 3, 48
PILOTS = 4  # on each layout of a posterior, and on all halos; a wide source fools about half
# More are run until so many agree on the best image. With 32, a mode that draws one start in six
# is missed once in 300 runs.
ENOUGH_AGREEING, MOST_PILOTS = 8, 32
MOST_MODES = 3  # each takes a whole run of chains
MOST_QUICK_PILOTS = 5  # each takes about as long as the rest of a quick image
MOST_REFITS = 3  # more seldom change the field

REHEATED = 3.0  # times the noise, for an image on a new mesh: it then settles, but keeps its mode
PROBES_PER_DIRECTION = 2.4  # with fewer, the metric's directions are mostly noise
DECISIVE = 25.0  # in log evidence; pilot runs that end in one mode scatter by 5 to 10
SAME_PILOT_IMAGE = 0.93  # overlap; pilot runs of one mode reach 0.95 to 0.99

# A bright core draws the envelope so tight that a faint jet finds no room. These make some: flux
# over the core's, north, east and σ.
HALOS = (0.1, 0.0, 0.0, 4.0), (0.05, 0.0, 0.0, 10.0)

# The fit of Gaussians. Its noise, a share of the largest amplitude, keeps it to bold features.
COMPONENT_NOISE, COMPONENT_GAINS, MOST_COMPONENTS = 0.03, 0.2, 7
WORTHWHILE = 0.85, 20.0  # the factor and amount by which one must lower χ², or it is a sidelobe
CONVINCING = 1.8, 0.7  # χ²/dof; the second if the components ran out, as they do on a ring
APART, FAINTEST_COMPONENT = 2.5, 0.02  # anything nearer or fainter, the main envelope reaches
LEAST_COMPONENT_REACH = 14  # they are sought further out only where a residual map shows one
