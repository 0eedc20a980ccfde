"""The joint fit of an ion and the neighbours that share its peaks.

An ion's *isotope window* is its isotope peaks, and a few more isotopes below and above. Whatever else lies in
it is a neighbour: an elution profile, a shift in m/z, and a height at each isotope index. So a neighbour
needs neither a sequence nor a charge nor a label, and need not be strong enough to be discovered.

isotope_windows  reads the windows from the spectra
species          the model (J1 to J3): what each species adds to a height, and where it pulls the centroid
shapes           the elution peak that a profile is expected to follow (J4)
backfit          improves the ion and one neighbour, with the others held (J5)
seeds            finds one more neighbour in the residuals (J6)
shares           what the neighbours add to the ion's peaks, and how well that is known (J7)
joint            runs the whole fit on batches of ions
"""
