"""How much of each site is modified, from the amounts of the modified and the unmodified peptides.

Amounts are compared only within a *family*: the forms of one peptide at one charge in one run, which differ
in nothing but the label's modification. A family counts for a site if it has both the unmodified form and a
form that is modified at that site. So a charge or a missed cleavage that was seen in only one form cannot
tilt the share. All forms are taken to ionise alike.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from o18jax.data.clusters import is_ambiguous
from o18jax.data.sequences import isobaric
from o18jax.data.settings import FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, take_rows
from o18jax.summary.members import Members
from o18jax.summary.sites import SiteMap

MODIFIED_SHARE = "modified_share"  # the column of the sites that holds it
# The misfit above which an amount is not believed. No status says so of an unmodified peptide, and a modified
# one that was looked for under the peaks of its unmodified form may be a mere remainder.
_WORST_SCORE = 0.3
_Amounts = dict[str, float]  # by `isobaric` sequence


def form_amounts(ions: Members) -> Table:
    """The `amount` of each sound elution peak of an identified ion, with its sample, run and charge."""
    table, amount = ions.table, ions.intensity
    sound = (table["status"] == Status.NO_SITE) | (ions.informative & (table["status"] != Status.POOR_FIT))
    sound &= (table["score"] < _WORST_SCORE) & ~is_ambiguous(table)
    sound &= (amount > 0) & (table["sequence"] != "") & (table.get("same_peak", "") == "")
    named = {name: table[name] for name in ("sample", "run", "sequence", "charge")}
    return take_rows(named | {"amount": amount}, sound)


def modified_shares(forms: Table, rows: Table, sites: SiteMap, fitting: FitSettings) -> Column:
    """For each of the `rows` (a `sample` and a `site`), the modified share, or NaN if no family shows it.

    Fractionation may part the forms. So where no single run shows a site's share, the runs are added up.
    """
    in_runs, in_samples = (_shares(forms, runs, sites, fitting) for runs in (forms["run"], forms["sample"]))
    known = in_samples | in_runs
    return np.array([known.get(key, np.nan) for key in zip(rows["sample"], rows["site"], strict=True)], float)


def _shares(
    forms: Table, runs: Iterable[str], sites: SiteMap, fitting: FitSettings
) -> dict[tuple[str, str], float]:
    """The modified share by sample and site, from families within each of these runs."""
    families = defaultdict[tuple[str, str, str, int], _Amounts](lambda: defaultdict(float))
    described = (forms[name].tolist() for name in ("sample", "sequence", "charge", "amount"))
    for run, sample, sequence, charge, amount in zip(runs, *described, strict=True):
        # Several elution peaks of one ion, such as those of Asp and isoAsp, add up.
        families[sample, run, _bare(sequence, fitting), charge][isobaric(sequence)] += amount
    modified, whole = defaultdict[tuple[str, str], float](float), defaultdict[tuple[str, str], float](float)
    for (sample, _, bare, _), amounts in families.items():
        if bare not in amounts:
            continue
        by_site = defaultdict[str, float](float)
        for sequence, amount in amounts.items():
            for site in sites.held.get(sequence, ()):
                by_site[site] += amount
        for site, amount in by_site.items():
            modified[sample, site] += amount
            whole[sample, site] += sum(amounts.values())
    return {key: modified[key] / whole[key] for key in modified}


def _bare(sequence: str, fitting: FitSettings) -> str:
    """The `isobaric` sequence without the label's modifications."""
    for residue in fitting.labelling.residues:
        sequence = sequence.replace(f"{residue.letter}[{residue.light}]", residue.letter)
    return isobaric(sequence)
