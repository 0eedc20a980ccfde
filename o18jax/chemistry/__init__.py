"""Peptides and their masses, isotope patterns, and the label with its exchange chain."""
