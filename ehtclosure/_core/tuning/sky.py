"""The prior of the image."""

# Fluxes are in units of what the shortest baselines see. If those see the whole field as a point,
# a part of it may lie outside the field; otherwise only gain errors make the flux uncertain.
# That part is half of M87 and next to none of Sgr A*, so its prior must reach both.
FLUX_BESIDE_EXTENDED, EXTENDED_FLUX, FLUX_ALONE = (0.7, 0.5), (0.05, 4.0), (1.0, 0.25)
# One short run would wander in the flux that no baseline sees, so it keeps that of the Gaussians.
QUICK_OUTLINE_WIDTH = 0.02
TOTAL_FLUX_WIDTH = 0.1  # closures fix no scale, so it is held to the usual calibration error

CONTRAST = 2.0, 0.4  # enough for a ring's dark centre; jets ask for 4 or 5, and get it
SMOOTHNESS = 0.5, 0.3  # the finest structure that data of good S/N still resolve

ENVELOPE_WIDTH = 0.8, 1.0  # from a point to a source several resolutions across
ENVELOPE_WINGS = 2.2, 0.5  # from a core in a halo to nearly a Gaussian
FLATTEST_WINGS = 1.4  # added to that, so that the wings hold little flux in a field of any size
ENVELOPE_OFFSET = 0.5  # of its width: a lopsided source is not centred on its envelope
ENVELOPE_ELONGATION = 0.4  # 1σ gives axes of 3 to 2, and a jet can stretch them much further
RING_DOUBT = 0.15  # how well a pilot run gives a ring's radius and centre, over that radius
RING_HALO = 0.1, 2.0  # its flux over the ring's, and its σ in radii
# Of the log of that flux. Few baselines see a halo, so at twice this it takes up their errors, and
# the chains need twice as long.
RING_HALO_DOUBT = 0.4
RING_ELONGATION = 0.1  # the field can bend a ring further
RING_ASYMMETRY = 0.9  # of each part of the lean; one side is then typically six times as bright
# The field need not carve the hole, so it can be far gentler.
RING_CONTRAST, RING_SMOOTHNESS = (0.9, 0.7), (0.9, 0.5)
RING_WINGS = 25.0, 1.4  # the halo holds what is far out, so the profile may well be a Gaussian
# Data often give only a limit on its square, and this prior is nearly flat in that.
RING_THICKNESS = 0.4, 0.7
PEAK_DOUBT = 0.15  # how well a fit of Gaussians places a distant component

PIN_WIDTH = 0.01  # below the finest mesh, so that a bright core cannot slide between nodes
LEAST_OVERLAP = 0.4  # with the template; the draws of a mode stay near 1, and never feel this
PIN_BLUR = 0.25  # a standard deviation, so that the pin follows features at half the resolution
SLIPPED = 0.6  # a pinned image is out by under 0.2, and the next place that the pin holds is past 1
