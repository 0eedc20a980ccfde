"""The long table that MSstats reads."""

import numpy as np

from o18jax.data.medium import ratio_tables
from o18jax.data.sheet import Entry
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, group_numbers, take_rows, text_column

_USABLE = (Status.OK, Status.LIGHT_ONLY, Status.HEAVY_ONLY)


def msstats_table(ions: Table, entry: Entry, reference: str | None) -> Table:
    """MSstats' rows for one sample's ions, summed over its fractions and injections.

    MSstats takes `H` for a reference standard, so two biological samples become two runs labelled `L`. It
    pairs those by their `BioReplicate`, which mixtures of the same specimens or subjects share too. It cannot
    tell such mixtures from fractions without `Fraction`, which is always 1, since fractions are summed here.
    With three channels, a reference is the standard of two runs.
    """
    usable = np.any([np.isin(own["status"], _USABLE) for own in ratio_tables(ions).values()], axis=0)
    ions = take_rows(ions, usable & (ions["protein_group"] != ""))
    names = np.where(ions["sequence"] != "", ions["sequence"], text_column(ions["mass"].round(3)))
    ion = group_numbers(names, ions["charge"])
    first, intensities, parts = np.unique(ion, return_index=True)[1], _intensities(ions, ion), []
    held = entry.channels
    condition = dict(zip(held.names, held.conditions, strict=True))
    specimen = dict(zip(held.names, held.subjects if any(held.subjects) else held.sources, strict=True))
    measured = [channel for channel in held.names if condition[channel] != reference]
    if not measured:  # a mixture of the reference with itself is no biological sample
        return msstats_table(take_rows(ions, slice(0)), entry, reference=None)
    for own in measured:
        paired = [own] if reference else measured
        constant = {
            "Condition": condition[own],
            "BioReplicate": "+".join(sorted({specimen[channel] for channel in paired} - {""}))
            or entry.sample,
            "Run": entry.sample if len(measured) == 1 else f"{entry.sample}_{own}",
        }
        for channel in (channel for channel in held.names if channel == own or channel not in measured):
            kind = {
                "FragmentIon": "NA",
                "ProductCharge": "NA",
                "IsotopeLabelType": "L" if channel == own else "H",
            }
            table = {
                "ProteinName": ions["protein_group"][first],
                "PeptideSequence": names[first],
                "PrecursorCharge": ions["charge"][first],
            }
            table |= {name: np.full(len(first), value, object) for name, value in (kind | constant).items()}
            parts.append(table | {"Intensity": intensities[channel], "Fraction": np.ones(len(first), int)})
    return concatenate_tables(parts)


def _intensities(ions: Table, ion: Column) -> Table:
    """Each channel's intensity, summed by the ions' numbers. NaN if the channel is empty or in doubt."""
    amounts, has_light = {}, np.zeros(len(ion), bool)
    for channel, own in ratio_tables(ions).items():
        status = own["status"]
        amounts[channel] = np.where(
            np.isin(status, _USABLE), own["heavy"] * (status != Status.LIGHT_ONLY), np.nan
        )
        has_light |= np.isin(status, [Status.OK, Status.LIGHT_ONLY])
    amounts["light"] = ions["light"] * has_light
    summed = {channel: np.bincount(ion, own).astype(float) for channel, own in amounts.items()}
    return {channel: np.where(own > 0, own, np.nan) for channel, own in summed.items()}
