"""The long table that MSstats reads."""

import numpy as np

from o18jax.data.sheet import Entry
from o18jax.data.status import Status
from o18jax.data.tables import Table, concatenate_tables, group_numbers, take_rows, text_column


def msstats_table(ions: Table, entry: Entry, reference: str | None) -> Table:
    """MSstats' rows for one sample's ions, summed over its fractions and injections.

    MSstats takes `H` for a reference standard, so two biological samples become two runs labelled `L`. It
    pairs those by their `BioReplicate`, which mixtures of the same specimens or subjects share too. It cannot
    tell such mixtures from fractions without `Fraction`, which is always 1, since fractions are summed here.
    """
    usable = np.isin(ions["status"], [Status.OK, Status.LIGHT_ONLY, Status.HEAVY_ONLY])
    ions = take_rows(ions, usable & (ions["protein_group"] != ""))
    names = np.where(ions["sequence"] != "", ions["sequence"], text_column(ions["mass"].round(3)))
    ion = group_numbers(names, ions["charge"])
    first, channels = np.unique(ion, return_index=True)[1], []
    (light, heavy), subjects = entry.channels.conditions, entry.channels.subjects
    held = zip(subjects if any(subjects) else entry.channels.sources, (light, heavy), strict=True)
    specimens = sorted({name for name, condition in held if name and condition != reference})
    for channel, condition, other, absent in (
        ("light", light, heavy, Status.HEAVY_ONLY),
        ("heavy", heavy, light, Status.LIGHT_ONLY),
    ):
        intensity = np.bincount(ion, ions[channel] * (ions["status"] != absent)).astype(float)
        run = entry.sample if reference else f"{entry.sample}_{channel}"
        constant = {
            "FragmentIon": "NA",
            "ProductCharge": "NA",
            "IsotopeLabelType": "H" if condition == reference else "L",
            "Condition": other if condition == reference else condition,
            "BioReplicate": "+".join(specimens) or entry.sample,
            "Run": run,
        }
        table = {
            "ProteinName": ions["protein_group"][first],
            "PeptideSequence": names[first],
            "PrecursorCharge": ions["charge"][first],
        }
        table |= {name: np.full(len(first), value, object) for name, value in constant.items()}
        table["Intensity"] = np.where(intensity > 0, intensity, np.nan)
        table["Fraction"] = np.ones(len(first), int)
        channels.append(table)
    return concatenate_tables(channels)
