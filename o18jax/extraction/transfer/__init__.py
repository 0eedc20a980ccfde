"""Match between runs: an ion that other runs identified is looked for where it should elute in this one.

alignment   one run's times against a consensus                                          (M1)
consensus   each peptide's time over all runs
library     the ions that can be transferred, and where to
scoring     how well a cluster resembles its ion, and the error rate from decoys     (M2, M3)
transfers   the clusters that one run gains
"""
