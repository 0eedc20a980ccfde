"""The roll-up from ions to peptides, sites and proteins, block by block in bounded memory."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Literal, NamedTuple, Protocol

import numpy as np

from o18jax.data.estimates import MEDIUM_COLUMNS
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.medium import as_heavy, with_medium
from o18jax.data.sequences import isobaric
from o18jax.data.tables import Column, Table, concatenate_tables, distinct_rows, text_column
from o18jax.executor import ahead
from o18jax.summary.catalogue import Catalogue
from o18jax.summary.members import Members
from o18jax.summary.occupancy import MODIFIED_SHARE, form_amounts, modified_shares
from o18jax.summary.peptides import ION_INPUTS, fit_peptides
from o18jax.summary.proteins import fit_proteins, protein_inputs
from o18jax.summary.sites import fit_sites, site_inputs
from o18jax.summary.spread import BETWEEN_IONS, MEASURED_COLUMNS, Spread, learn_spreads, measured


class IonSource(Protocol):
    """Fitted ions that can be read a block of rows at a time, as those in a `Store` can."""

    def table(self, name: Literal["ions"], rows: slice, columns: tuple[str, ...]) -> Table: ...
    def likelihood(self, rows: slice) -> RatioLikelihood: ...
    def medium_likelihood(self, rows: slice) -> RatioLikelihood | None: ...


class _MediumAsHeavy(NamedTuple):
    """Ions of three channels, as if they had only the light and the medium one."""

    source: IonSource

    def table(self, name: Literal["ions"], rows: slice, columns: tuple[str, ...]) -> Table:
        medium = (MEDIUM_COLUMNS[column] for column in columns if column in MEDIUM_COLUMNS)
        return as_heavy(self.source.table(name, rows, (*columns, *medium)))

    def likelihood(self, rows: slice) -> RatioLikelihood:
        stored = self.source.medium_likelihood(rows)
        return stored or RatioLikelihood.from_table(self.table("ions", rows, ION_INPUTS))

    def medium_likelihood(self, rows: slice) -> None:
        return None


class Summary(NamedTuple):
    peptides: Members
    proteins: Table
    sites: Members | None  # if the label has sites on residues


class RollUp:
    """Gives the peptides block by block, and keeps of them what the proteins and the sites then need."""

    def __init__(self, catalogue: Catalogue, sample: str | None = None) -> None:
        """All ions belong to `sample`. Without it, each run is a sample."""
        self._catalogue, self._sample = catalogue, sample
        self._for_proteins = [
            list[Members]() for _ in catalogue.fitting.labelling.channels[1:]
        ]  # heavy, and any medium
        self._for_sites, self._forms = list[Members](), list[Table]()

    def peptides(self, source: IonSource, blocks: Sequence[slice]) -> Iterator[Members]:
        """For each block, the peptides whose first ion lies in it, with the likelihoods of heavy/light."""
        sources = [source, _MediumAsHeavy(source)][: len(self._for_proteins)]
        for ratios in zip(*(self._of_one_ratio(own, blocks) for own in sources), strict=True):
            peptides = ratios[0]
            counting = self._catalogue.peptide_columns(peptides.table)
            for own, kept in zip(ratios, self._for_proteins, strict=True):
                own.table.update(counting)
                own.table.pop("same_peak", None)  # `left_out` now says so
                kept.append(protein_inputs(own))
            if self._catalogue.sites:
                self._for_sites.append(site_inputs(peptides, self._catalogue.sites))
            yield peptides._replace(table=with_medium(*(own.table for own in ratios)))

    def _of_one_ratio(self, source: IonSource, blocks: Sequence[slice]) -> Iterator[Members]:
        first_ion, spread = _first_ions_and_spreads(source, blocks, self._sample)

        def read(block: slice) -> tuple[Members, Column]:
            """The ions of the block's peptides, wherever those ions lie, and a mask of their rows."""
            wanted = (first_ion >= block.start) & (first_ion < block.stop)
            parts = [
                Members(source.table("ions", rows, ION_INPUTS), source.likelihood(rows)).where(wanted[rows])
                for rows in blocks
                if rows == block or wanted[rows].any()
            ]
            return Members.concatenate(parts), wanted

        with closing(ahead(read, blocks)) as read_blocks:
            for ions, wanted in read_blocks:
                ions.table["sample"] = _samples(ions.table, self._sample)
                if self._catalogue.fitting.labelling.readout.site_share:
                    self._forms.append(form_amounts(ions))
                peptide = np.unique(first_ion[wanted], return_inverse=True)[1]
                yield fit_peptides(ions, peptide, spread.take(wanted))

    def proteins(self) -> Table:
        """The proteins, once all `peptides` have been taken."""
        fewest = self._catalogue.rules.settings.min_peptides
        table = with_medium(*(fit_proteins(Members.concatenate(own), fewest) for own in self._for_proteins))
        return table | self._catalogue.protein_columns(table["protein"])

    def sites(self) -> Members | None:
        """The sites, once all `peptides` have been taken, or None if the label has none on residues."""
        if not self._catalogue.sites:
            return None
        sites = fit_sites(Members.concatenate(self._for_sites), self._catalogue.sites)
        fitting, table = self._catalogue.fitting, sites.table
        readout = fitting.labelling.readout
        if readout.site_share:
            modified = modified_shares(concatenate_tables(self._forms), table, self._catalogue.sites, fitting)
            share = table[readout.column]
            table[readout.site_share] = modified * (share if readout.counts_light else 1 - share)
            table[MODIFIED_SHARE] = modified
        return sites._replace(table=self._catalogue.with_genes(sites.table))


def _first_ions_and_spreads(
    source: IonSource, blocks: Sequence[slice], sample: str | None
) -> tuple[Column, Spread]:
    """For every ion, the row of its peptide's first ion, and its spread around the peptide's ratio."""
    keys = np.concatenate([_peptide_keys(source, rows, sample) for rows in blocks])
    _, first, peptide = np.unique(keys, return_index=True, return_inverse=True)
    number_of, numbers, values = dict[str, int](), [], []
    for rows in blocks:
        ions = source.table("ions", rows, ("run", *MEASURED_COLUMNS))
        distinct, which = distinct_rows({"sample": _samples(ions, sample)})
        own = [number_of.setdefault(name, len(number_of)) for name in distinct["sample"]]
        numbers.append(np.array(own, int)[which])
        values.append(measured(ions))
    first_ion = first[peptide]
    return first_ion, learn_spreads(np.concatenate(numbers), first_ion, np.concatenate(values), BETWEEN_IONS)


def _peptide_keys(source: IonSource, rows: slice, sample: str | None) -> Column:
    """A number that the ions of one peptide share. It is a hash, so that a million take a few megabytes.

    Ions are one peptide if they share the sample and the sequence, or are one run's discovered species.
    """
    ions = source.table("ions", rows, ("run", "sequence", "species"))
    keys = np.arange(rows.start, rows.stop)  # an ion with neither sequence nor species stands alone
    identified = ions["sequence"] != ""
    named = identified | (ions.get("species", "") != "")
    names = ions | {"run": np.where(identified, _samples(ions, sample), ions["run"])}
    names["sequence"] = ions["sequence"].copy()
    names["sequence"][identified] = text_column(map(isobaric, ions["sequence"][identified].tolist()))
    keys[named] = list(map(hash, zip(*(column[named].tolist() for column in names.values()), strict=True)))
    return keys


def _samples(ions: Table, sample: str | None) -> Column:
    return ions["run"] if sample is None else np.full(len(ions["run"]), sample, object)
