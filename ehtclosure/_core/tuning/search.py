"""The pilot runs."""

# Gradients in a round, rounds of cooling and of fitting the errors, and curvature probes a round.
# The quick effort just finds M87's ring. The others settle the errors and then each chain's mode.
QUICK, BLIND, FITTED, START = (
    (110, 9, 3, 48),
    (150, 12, 5, 120),
    (250, 12, 5, 120),
    (300, 12, 5, 120),
)
PILOTS = 4  # on each layout of a posterior; a wide source fools about half of them
MOST_QUICK_PILOTS = 5  # each takes about as long as the rest of a quick image
MOST_REFITS, MOST_RESTARTS = 3, 2  # more seldom change the field, or rescue a start
RESIZED = 1.4  # a field or a pixel that changes by this factor is worth another round

# The scatter of the first parameters, and the S/N of strong rows in the first round. With distant
# components the start is cooler, or they would fade before the data could ask for them.
FREE_START, GUIDED_START = (0.5, 0.7), (0.2, 3.0)
PROBES_PER_DIRECTION = 2.4  # with fewer, the metric's directions are mostly noise
EVIDENCE_PROBES = 128  # about twice the directions that real files fix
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
LEAST_COMPONENT_REACH = 14  # a compact knot shows even beyond the shortest fringe
