"""How a true signal becomes a recorded centroid. The joint fit, `robust`, the spots and discovery share this.

signal        the response, the noise, the detection limit and the ceiling (I1 to I3), and merged peaks (I4)
learning      learns those from a run's own ions, before any of them is fitted
mass_error    the mass error over time
"""
