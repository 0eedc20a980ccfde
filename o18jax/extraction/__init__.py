"""From spectra to clusters."""
