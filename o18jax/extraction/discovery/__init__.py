"""Finds 18O clusters without identifications, after RAAMS (Mason 2007)."""
