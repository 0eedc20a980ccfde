"""Cuts a stored file into blocks of clusters, so that a file of any size is worked on in bounded memory."""

from collections.abc import Iterator

import numpy as np

from o18jax.data.tables import Table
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


def table_blocks(store: Store, name: str, columns: tuple[str, ...] | None = None) -> Iterator[Table]:
    """A stored table in at least one block, with those of `columns` that it has."""
    for start in range(0, max(store.rows(name), 1), BLOCK):
        yield store.table(name, slice(start, start + BLOCK), columns)
