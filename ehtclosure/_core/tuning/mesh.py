"""Where the field lies, and where its nodes go."""

# The blind mesh is fine enough for a ring at its centre, and coarsens so that 40 resolutions on
# each side take only 64 nodes. Emission beyond most of the shortest fringe is resolved away.
BLIND_SPACING, BLIND_GROWTH, BLIND_REACH, SEEN_FRINGE = 0.16, 0.13, (5.0, 40.0), 0.7
PEAK_SPACING, PEAK_REACH = 0.3, 4.5  # in a distant component's σ, which this samples and holds

# A cell's error grows as its flux times its size squared, so equal errors need a spacing that goes
# as brightness^(−1/4). This is the spacing where a square resolution would hold all the flux.
SPACING = 0.14
FINEST, COARSEST = 0.04, 1.5  # a point stays a point at S/N 1000; a faint knot still has a node
RING_SPACING, RING_REACH = 0.12, 1.2  # in its radius; coarser nodes make a thin ring a polygon
GROWTH = 0.25  # of the spacing with distance, so that a feature can move without losing its nodes
MOST_NODES = 72  # on each axis; a gradient then takes about a millisecond
NODES_FOR_A_PEAK = 16  # more for each component beyond two, or they would all be blurred

LEFT_OUTSIDE = 0.01  # of the flux on each side, which is the prior's haze and not the source
MARGIN = 0.15, 1.0  # of the source's span, plus a resolution: room for what a pilot run missed
CENTRING_LOSS = 0.03  # of the flux: a halo may be trimmed to centre the field, but no knot
PIXEL, COARSEST_PIXEL = 0.1, 0.45  # the first looks smooth, and beyond the second it would alias
PIXELS = 32, 640  # across a posterior: enough to look at, and 100 draws still fit in 170 MB
