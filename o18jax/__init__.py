"""Heavy/light ratios with honest intervals from 18O-labelled mass spectra."""
