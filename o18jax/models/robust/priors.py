"""What `robust` believes before it sees a run.

No value here comes from a paper. Unless its comment gives a derivation, each was set by hand and kept because
simulated runs, and real ones with a label added by computer, came out well with it. The values from which a
run's calibration starts are stored with results, and so stand in `data/calibration.py`.
"""

import numpy as np

# One height (R2, R3)
TAIL_DOF = 6.0  # of the noise, which is Student's t
MERGED_CHANCE = 0.01  # that a peak above the detection limit is missing, having merged with a neighbour
FOREIGN_MZ_ODDS = 0.01  # that a centroid at exactly the expected m/z is another ion's
# Daltons by which the centroid of peak 0, 1, and any later one may move with the isotopes that blend in it.
# Derived: 13C and 18O steps differ by 2.5 mDa for every 2 Da.
BLEND_SD = np.array([0, 0.5e-3, 2e-3])
UNSEEN_APEX, UNSEEN_APEX_SD = 0.25, 0.35  # in detection limits, of a peak that no spectrum shows
NOISE_LAW_HEIGHTS = 3  # what the run's noise law is worth against a chromatogram's own residuals
NEIGHBOUR_NOISE = 0.05  # relative, of what the neighbours add to one height
SLIGHT_NEIGHBOURS = 0.3  # of the ion's height: a peak to which neighbours add more is not used in training

# Ratio drift (R4)
DRIFT_ALLOWANCE = 1.5  # of a squared statistic, this many times its expectation is put down to noise
MOST_DRIFT = 1.0  # variance of the log ratio; a channel that is all but empty would give any

# One amount (R5)
HALF_WEAK = 20.0  # in detection limits: the apex at which half of the weak peaks' error remains
HALF_WEAK_TILT = 40.0  # likewise for the error of the tilt, by the apex of the ion's tallest peak
AVERAGINE_SD = 0.06  # relative, for each neutron, of a pattern that is guessed from the mass
BESIDES_TILT = 0.3  # the error of each peak of a pattern alone, against that of its tilt
SULPHUR_SD = 0.02  # of the peak 2 Da lower, where the number of sulphur atoms is unknown
DISTORTION_SD = 0.25  # relative, for each e-fold by which a peak of a distorted pattern is below the tallest
CLEAN_RATIO = 0.5  # likelihood ratio of interference for a chromatogram without outliers
OUTLIER_FACTOR = 30.0  # multiplies CLEAN_RATIO if the whole chromatogram is outliers
NEIGHBOUR_FACTOR = 6.0  # multiplies CLEAN_RATIO if all of it is neighbours that elute like the ion
NEIGHBOUR_SD = 0.12  # relative, of what neighbours add to an amount, since their profiles are estimates too
SIZE_SD, LIKENESS_SD = 0.15, 0.15  # the same for all their peaks together; more if they elute like the ion
USUAL_ERROR = 0.03  # relative: peaks that are known better than this count alike in a channel

# Deamidation (R14): the shares of the heavy form that may have deamidated in the labelling water
UPTAKE_SHARES = np.linspace(0, 1, 26)

# Centroids (R15)
FINE_STRUCTURE_SD = 0.7e-3  # Da by which 15N and 34S may move the centroid of a peak after the second
LEAST_MERGE_DISTANCE = 10.0  # ppm
CHANNEL_SHARE = 1.5  # a neighbour seldom lies a whole merge distance away, so its share is larger than R15
OFFSET_FACTOR, MOST_OFFSET_FACTOR = 0.04, 2.0  # what each squared deviation adds to the likelihood ratio

# Lookalikes (R16)
COMPLETE_RATIO = 5.0  # how much more often a lookalike than a heavy form seems to have reacted completely
LEAST_INCORPORATION_SD = 0.03

# Hypotheses (R6), as odds against a sound cluster
LEAST_RATE = 1.0  # of interference: even in a clean run, the joint fit leaves a few neighbours
INTERFERED_ODDS = 0.02  # of one peak
ENVELOPE_ODDS = 0.003  # of a row of peaks that one neighbour of the same charge would overlap
LONGEST_ENVELOPE = {1: 6, 2: 3}  # peaks in such a row, if every one is hit (same charge) or every second
DISTORTED_ODDS = 0.02  # that the weaker peaks are off in a way that the calibration does not know
FALSE_MATCH_ODDS = 0.02  # that the cluster is not this peptide's at all

# The weights of the hypotheses (R8, R10)
LOG_RANGE = 5.0  # e-folds over which an ion's amount, or that of an interference, may lie
LOSS_SHARE = 0.2  # of interferences that take height away, by pulling a centroid out of the window
# With several independent sites: the heavy fractions at which the model is made linear, finest where most
# methionines are, and how far the sites of one peptide may differ from each other.
FRACTION_NODES = np.array([0, 0.15, 0.35, 0.55, 0.75, 0.88, 0.97])
SITE_SPREAD = 0.5

# The interval (R11, R12). HIDDEN_SD was set to bring the coverage of simulated runs to 95%.
HIDDEN_SD = 0.01  # of the log ratio, from neighbours that leave no sign
# Where one end is open, the other leaves out only this much. An ion that seems to lack a channel is more
# often a neighbour mistaken for it than the hypotheses allow.
BOUND_TAIL = 0.005

# Decisions
EMPTY_CHANCE = 0.05  # a channel that is this likely to be empty has no bound away from zero
MOST_NEIGHBOURS_OF_BOUND = 0.75  # of the ion's amount: if neighbours add more, a lone channel gives no bound
FALSE_MATCH_CHANCE = 0.3  # an ion that is likelier than this to be a false match is `poor_fit`

# The response curve (R13)
CARBON13, CARBON13_SD = 0.0108, 0.00015  # living things have from about 1.07% to 1.10%
TRAINING_APEX = 15.0  # detection limits. Weaker ions were found only where noise favoured them.
SLOPE_SD, LINEAR_SLOPE_SD = 0.15, 0.02  # of log response over log height: below and above LINEAR_FROM
LINEAR_FROM = 500.0  # detection limits
BEND_SD = 0.1  # of the change in that slope from one knot to the next
USUAL_MISFIT = 10.0  # of one cluster, in squared deviations; one that misfits more counts for less
HEIGHTS_PER_OBSERVATION = 4.0  # neighbouring heights share errors

# What the defaults are worth, in clusters, against those of a run
INTERFERENCE_CLUSTERS, ONE_CHANNEL_CLUSTERS, INCORPORATION_CLUSTERS = 20, 4, 3
TERMINUS_CLUSTERS = 10  # the prior of all ions, against that of one C-terminal residue
DEFAULT_INCORPORATION_WEIGHT = 0.04  # what the default prior keeps, however many clusters there are

# The calibration
FEWEST_CLUSTERS = 8  # a run with fewer keeps the defaults
SURE_APEX = 25.0  # detection limits: a weaker discovered cluster is not used in training
MOST_O17 = 0.02  # share of the water
LEAST_SHARES = (0.005, 0.005, 0.02)  # of ions that are light only, heavy only, and both
LEAST_PRIOR_SD = 0.02  # of a component of the incorporation: the training ions are not all ions
EM_STEPS = 20
