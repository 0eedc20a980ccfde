"""Extracts clusters from replicate MALDI spots."""
