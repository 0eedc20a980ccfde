"""Combines ions into peptides and proteins, compares conditions, and measures accuracy."""
