"""The results of a third channel, in the shape of the heavy channel's, so that the same code serves both."""

import numpy as np

from o18jax.data.estimates import MEDIUM_COLUMNS
from o18jax.data.status import Status
from o18jax.data.tables import Table

# Peptides and proteins also have these columns for each ratio.
MEDIUM_NAMES = MEDIUM_COLUMNS | {
    name: f"medium_{name}" for name in ("log2_ratio", "peptides", "bounds", "outliers")
}
_WITH_BOTH_CHANNELS = (Status.OK, Status.IMPRECISE)


def ratio_tables(table: Table) -> dict[str, Table]:
    """A table of results for each channel that is measured against light: `heavy`, and then any `medium`."""
    return {"heavy": table} | ({"medium": as_heavy(table)} if "medium_status" in table else {})


def as_heavy(table: Table) -> Table:
    """The table with the medium channel's results in the place of the heavy channel's."""
    found = {name: column for name, column in table.items() if name not in MEDIUM_NAMES.values()}
    found |= {name: table[own] for name, own in MEDIUM_NAMES.items() if own in table}
    if "heavy_fraction" in found:
        whole = found["light"] + found["heavy"]
        found["heavy_fraction"] = found["heavy"] / np.where(whole > 0, whole, np.nan)
    return found


def with_medium(heavy: Table, medium: Table | None = None) -> Table:
    """The heavy channel's table, with medium columns from a table that was made from ions `as_heavy`."""
    if medium is None:
        return heavy
    # The two ratios may rest on different ions, so `medium` is put on the scale of this table's `light`.
    linked = (heavy["light"] > 0) & (medium["light"] > 0)
    linked &= np.isin(heavy["status"], _WITH_BOTH_CHANNELS) & np.isin(medium["status"], _WITH_BOTH_CHANNELS)
    scale = np.divide(heavy["light"], medium["light"], out=np.ones(len(linked)), where=linked)
    medium = medium | {"heavy": scale * medium["heavy"]}
    return heavy | {own: medium[name] for name, own in MEDIUM_NAMES.items() if name in medium}
