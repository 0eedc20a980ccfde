"""What a label leaves open beyond the ratio, and how it is learnt. Any model's amounts of the peaks serve.

misfit    how well an envelope explains each ion's amounts
tags      a tag's enrichment, and the conversion of one residue into another
exchange  the exchange at the C-terminus, where both forms have it
learning  the two steps that the models call: learn from a run, and then settle each ion's envelope
summed    those steps for the models that have no calibration of their own
"""
