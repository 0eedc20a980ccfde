"""The default model. Its equations, R1 to R13, are in docs/methods.md. In reading order:

priors          every constant that expresses a belief about the data
chromatograms   R1-R4    heights over the elution peak -> one amount for each isotope peak
amounts         R5       the whole error of those amounts
hypotheses      R6       which peaks may be interfered with
regression      R7-R9    light and heavy under each hypothesis
unmix           R10-R12  the average over the hypotheses
response        R13      the instrument's response curve
noise, calibrate   the rest of what is learnt from each run
stages, model      run the two stages, and make the model's result
"""
