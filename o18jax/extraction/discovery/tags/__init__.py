"""Discovery of tagged ions, whose channels lie at exact distances that depend on their number of tags.

    seeds -> readings -> scoring -> choice -> species

A *seed* is a peak that may be the tallest of a natural envelope. A *reading* says which isotope of which
channel the seed is, and how many tags its ion has. `search.py` runs these steps.
"""
