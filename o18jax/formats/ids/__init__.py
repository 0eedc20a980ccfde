"""Identification files. Each reader yields `Match` records, and `matches.collect` does the rest."""
