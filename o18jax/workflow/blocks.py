"""Cuts a stored file into blocks of clusters, so that a file of any size is worked on in bounded memory."""

import numpy as np

from o18jax.formats.hdf5 import Store

BLOCK = 50_000  # clusters, or rows of a table


def blocks_of(store: Store) -> list[slice]:
    """At least one block. A block ends between two runs where it can."""
    blocks, start, count = list[slice](), 0, store.rows("clusters/ions")
    while start < count or not blocks:
        run = store.table("clusters/ions", slice(start, start + BLOCK + 1), ("run",))["run"]
        changes = np.flatnonzero(run[1:] != run[:-1]) + 1
        size = len(run) if len(run) <= BLOCK else int(changes[-1]) if len(changes) else BLOCK
        blocks.append(slice(start, start + size))
        start += size
    return blocks
