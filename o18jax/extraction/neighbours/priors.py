"""What the joint fit believes before it sees a run. Heights are in detection limits, and times in deviations
of the run's usual elution peak.

Each value was tuned on simulated runs and on real spectra. None comes from a paper.
"""

MOST_NEIGHBOURS = 4
ISOTOPES_BELOW, ISOTOPES_ABOVE = 4, 2  # read beyond the ion's own peaks, where a neighbour shows alone

# One height and its centroid (J3), beyond the run's own noise
MISFIT = 0.04  # relative: what the model of a few profiles misses in any row
TAIL_DOF = 4.0
# Da by which a whole chromatogram's centroids may be off: at isotopes 0 and 1, and at the others
BLEND_SD = (0.5e-3, 1e-3)

# Elution peaks (J4), each as (the ion, a neighbour)
APEX_SD = (1.0, 5.0)
FURTHEST_APEX = (1.0, 12.0)  # bounded, or the ion could swap places with a neighbour
LOG_WIDTH_SD = (0.4, 0.25)
PROFILE_SLACK = (0.2, 0.15)  # by what share a profile may leave its elution peak
TAIL_SLACK = 0.02  # and by how much more, as a share of the apex, where that peak is low
TAILING, TAILING_SD = 0.5, 0.3

# Heights of the isotopes (J5)
FOLLOWING = 0.3  # a neighbour's isotope is expected to have this share of the one below
ONE_AWAY, TWO_AWAY = 0.15, 0.03  # the variance that an isotope gets from the squares of the amounts beside it
LEAST_VARIANCE = 0.05
PATTERN_ROOM, PATTERN_FLOOR = 4.0, 1.5  # the ion's peak is at most so many times its pattern's, plus this
MAIN_PEAK = 0.15  # only peaks above this share of a form's tallest bound the form's amount
OWN_SHIFT = 2.0  # the most that the ion's m/z may be off, in deviations

# A further neighbour (J6)
SEED_SCORE = 12.0  # the least score, in squared deviations, that starts a neighbour
SHAPE_ERROR = 0.07  # a relative residual as small as this is no sign of a neighbour
USUAL_SHIFT = 0.55  # in merge distances: the m/z shift assumed for a neighbour that shows only in the m/z
RELEVANT_TIME = 2.8  # a neighbour matters less if it is further than this from the ion's apex

# The result (J7)
# A neighbour at the ion's m/z is a piece of its profile if their patterns are this close (Hellinger squared).
TWIN_DISTANCE = 0.03
