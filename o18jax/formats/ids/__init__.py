"""Identification files. Each reader yields `Match` records, and `collect` does the rest."""
