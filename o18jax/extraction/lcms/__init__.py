"""Extracts clusters from the elution peaks of an LC-MS run."""
