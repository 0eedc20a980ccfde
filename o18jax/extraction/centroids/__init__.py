"""Reads the centroids of a run: an index by m/z and time, their mass error, and ion chromatograms."""
