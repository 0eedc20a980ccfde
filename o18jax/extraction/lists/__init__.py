"""Locates a list of identifications in its run, and checks that the two belong together."""
