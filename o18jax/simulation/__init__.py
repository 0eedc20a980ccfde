"""Runs and clusters whose truth is known."""
