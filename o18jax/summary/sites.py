"""The sites of a one-step label in their proteins, each pooled from all the peptides that hold it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from o18jax.data.estimates import SHARE_COLUMNS
from o18jax.data.sequences import isobaric, unmodified
from o18jax.data.status import Status
from o18jax.data.tables import Table, group_numbers, text_column
from o18jax.summary.members import LeftOut, Members
from o18jax.summary.peptides import pool
from o18jax.summary.proteins import ESTIMATED
from o18jax.summary.spread import BETWEEN_PEPTIDES, learn_spreads, measured


class SitePeptide(NamedTuple):
    sequence: str
    protein: str  # its protein group, or all its proteins if it is shared
    start: int  # in that protein, from 1; 0 if unknown
    positions: Sequence[int]  # of its sites within the peptide, from 1


class Site(NamedTuple):
    name: str  # unique in a job, as P02769:M87
    protein: str
    position: int  # in the protein, from 1; 0 if unknown
    residue: str
    peptide: str  # the shortest that holds the site, without modifications
    measured_with: str  # the other sites of its peptides, if no peptide holds this site alone


class SiteMap(NamedTuple):
    sites: dict[str, Site]  # by name
    of_peptide: dict[str, list[str]]  # by `isobaric` sequence: the names of the sites that it counts for
    held: dict[str, list[str]]  # the same for all the sites that it holds

    def columns(self, names: Sequence[str]) -> Table:
        sites = [self.sites[name] for name in names]
        table = {field: text_column(getattr(site, field) for site in sites) for field in Site._fields[1:]}
        return table | {"position": np.array([site.position or np.nan for site in sites], float)}


class _Residue(NamedTuple):
    """One site as one peptide holds it."""

    letters: str
    position: int  # in the peptide
    in_protein: int  # or 0


def map_sites(peptides: Iterable[SitePeptide]) -> SiteMap:
    """Finds out which peptides hold the same sites.

    A peptide with several sites measures them only together. It counts for those that no peptide holds alone.
    """
    by_protein = defaultdict[str, list[SitePeptide]](list)
    for peptide in peptides:
        by_protein[peptide.protein].append(peptide)
    found = SiteMap({}, {}, {})
    for protein, own in by_protein.items():
        held = {isobaric(peptide.sequence): _residues(peptide) for peptide in own}
        site_of = _merged(protein, {residue for residues in held.values() for residue in residues})
        sites_in = {
            sequence: [site_of[residue] for residue in residues] for sequence, residues in held.items()
        }
        alone = {sites[0] for sites in sites_in.values() if len(sites) == 1}
        partners = defaultdict[Site, set[str]](set)
        for sequence, sites in sites_in.items():
            counted = [site for site in sites if len(sites) == 1 or site not in alone]
            found.of_peptide[sequence] = [site.name for site in counted]
            found.held[sequence] = [site.name for site in sites]
            for site in counted:
                partners[site].update(other.name for other in sites if other != site)
        for site, others in partners.items():
            found.sites[site.name] = site._replace(measured_with=";".join(sorted(others)))
    return found


def _residues(peptide: SitePeptide) -> list[_Residue]:
    letters = unmodified(peptide.sequence)
    return [_Residue(letters, at, peptide.start and peptide.start + at - 1) for at in peptide.positions]


def _merged(protein: str, residues: set[_Residue]) -> Mapping[_Residue, Site]:
    """Each residue's site. Without positions, a peptide is aligned with the longer ones that contain it."""
    same, at_position = DisjointSet(sorted(residues)), dict[int, _Residue]()
    for residue in residues:
        if residue.in_protein:
            same.merge(residue, at_position.setdefault(residue.in_protein, residue))
    for short in (residue for residue in residues if not residue.in_protein):
        for other in residues:
            if _lies_in(short, other) or _lies_in(other, short):
                same.merge(short, other)
    site_of = dict[_Residue, Site]()
    for members in same.subsets():
        letters, at, _ = min(members, key=lambda residue: (len(residue.letters), residue))
        position, residue = max(member.in_protein for member in members), letters[at - 1]
        place = f"{residue}{position}" if position else f"{letters}:{residue}{at}"
        site = Site(f"{protein}:{place}".removeprefix(":"), protein, position, residue, letters, "")
        site_of |= dict.fromkeys(members, site)
    return site_of


def _lies_in(inner: _Residue, outer: _Residue) -> bool:
    offset = outer.position - inner.position
    return offset >= 0 and isobaric(outer.letters).startswith(isobaric(inner.letters), offset)


def site_inputs(peptides: Members, sites: SiteMap) -> Members:
    """A row for each peptide and each site that it counts for, with the site's name in the column `site`."""
    names = [sites.of_peptide.get(isobaric(text), []) for text in peptides.table["sequence"].tolist()]
    table, likelihood = peptides.take(np.arange(len(names)).repeat(np.array(list(map(len, names)), int)))
    likelihood = likelihood.silenced(table["left_out"] == LeftOut.SAME_PEAK)
    return Members(table | {"site": text_column(name for own in names for name in own)}, likelihood)


def fit_sites(peptides: Members, sites: SiteMap) -> Members:
    """The sites, with a row for each sample and site, from `site_inputs`."""
    table, sample = peptides.table, group_numbers(peptides.table["sample"])
    site = group_numbers(sample, table["site"])
    best, (pooled, likelihood) = pool(
        peptides, site, learn_spreads(sample, site, measured(table), BETWEEN_PEPTIDES)
    )
    pooled["ratio"][np.isin(pooled["status"], [Status.LIGHT_ONLY, Status.HEAVY_ONLY])] = np.nan
    pooled["log2_ratio"] = np.log2(pooled["ratio"])
    estimated = [name for name in (*SHARE_COLUMNS, *ESTIMATED) if name in pooled]
    found = {name: table[name][best] for name in ("sample", "site")} | sites.columns(
        table["site"][best].tolist()
    )
    found |= {name: np.where(pooled["members"] > 0, pooled[name], np.nan) for name in estimated}
    found |= {"light": pooled["light"], "heavy": pooled["heavy"], "peptides": pooled["members"]}
    found |= {
        "status": pooled["status"],
        "outliers": pooled["outliers"],
        "contaminant": table["contaminant"][best],
    }
    return Members(found, likelihood)
