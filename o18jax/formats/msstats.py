"""The long table that MSstats reads."""

import re
from collections.abc import Sequence

import numpy as np

from o18jax.data.sheet import Entry
from o18jax.data.status import Status
from o18jax.data.tables import Table, concatenate_tables, group_numbers, take_rows, text_column

# A reference's whole name, as `ref` or `Pool 2`. `refractory` and `standard diet` are ordinary conditions.
_REFERENCE = re.compile(
    r"(?i)(?:ref|reference|pool|pooled|standard)(?:[\s_.-]*(?:ref|reference|pool|standard|sample|mix|\d))*"
)


def common_reference(entries: Sequence[Entry]) -> str | None:
    """The condition that every mixture holds, if it faces several others or is named as a reference."""
    pairs = [set(entry.channels[:2]) for entry in entries]
    shared, others = set.intersection(*pairs), len(set.union(*pairs)) - 1
    candidates = [name for name in sorted(shared) if others > 1 or _REFERENCE.fullmatch(name)]
    return candidates[0] if len(candidates) == 1 and all(len(pair) == 2 for pair in pairs) else None


def msstats_table(ions: Table, entry: Entry, reference: str | None) -> Table:
    """MSstats' rows for one sample's ions, summed over its fractions and injections.

    MSstats takes `H` for a reference standard, so two biological samples become two runs labelled `L`. It
    pairs those by their `BioReplicate`, which mixtures of the same specimens share too. It cannot tell such
    mixtures from fractions without `Fraction`, which is always 1, since fractions are summed here.
    """
    usable = np.isin(ions["status"], [Status.OK, Status.LIGHT_ONLY, Status.HEAVY_ONLY])
    ions = take_rows(ions, usable & (ions["protein_group"] != ""))
    names = np.where(ions["sequence"] != "", ions["sequence"], text_column(ions["mass"].round(3)))
    ion = group_numbers(names, ions["charge"])
    first, channels = np.unique(ion, return_index=True)[1], []
    light, heavy, *sources = entry.channels
    held = zip(sources, (light, heavy), strict=True)
    specimens = sorted(source for source, condition in held if source and condition != reference)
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
