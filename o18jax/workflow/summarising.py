"""The peptides, sites and proteins of a job, from a file of results or from estimates in memory."""

from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple

from o18jax.data.estimates import IonEstimates
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.notes import Note
from o18jax.data.settings import FitSettings
from o18jax.data.summary_rules import DEFAULT_RULES, SummaryRules, SummarySettings
from o18jax.data.tables import Table
from o18jax.formats.exclusion_list import read_exclusions
from o18jax.formats.fasta import read_database
from o18jax.formats.hdf5 import Store
from o18jax.progress import announce
from o18jax.summary.catalogue import CATALOGUE_COLUMNS, Catalogue, build_catalogue
from o18jax.summary.rollup import RollUp, Summary
from o18jax.workflow.blocks import blocks_of

SUMMARY_NOTES = "summary_notes"  # in the provenance


def read_rules(settings: SummarySettings, fitting: FitSettings, runs: Collection[str] = ()) -> SummaryRules:
    """Reads the FASTA files and the list of exclusions.

    A job does so first, so that their faults show early.
    """
    exclusions, notes = (
        read_exclusions(settings.exclude, fitting.labelling, runs) if settings.exclude else (None, [])
    )
    return SummaryRules(
        settings, read_database(settings.fasta) if settings.fasta else None, exclusions, tuple(notes)
    )


def summarise_store(store: Store, rules: SummaryRules, blocks: Sequence[slice] = ()) -> None:
    """Adds the tables of peptides, proteins and sites to a file of fitted ions. Each run is a sample."""
    announce("Fitting peptides and proteins")
    blocks = blocks or blocks_of(store)
    tables = (store.described_ions(rows, CATALOGUE_COLUMNS) for rows in blocks)
    catalogue = build_catalogue(tables, store.settings(), rules, store.provenance.get("runs"))
    roll_up = RollUp(catalogue)
    for peptides in roll_up.peptides(store, blocks):
        store.append("peptides", peptides.table)
    store.append("proteins", roll_up.proteins())
    if sites := roll_up.sites():
        store.append("sites", sites.table)
    store.provenance.pop("cohort_notes", None)  # of a cohort whose clusters are fitted again
    record_rules(store, rules, catalogue.notes)


def record_rules(store: Store, rules: SummaryRules, notes: Sequence[Note]) -> None:
    """Stores the choices behind the summaries, with the whole list of exclusions."""
    store.provenance.update(rules_provenance(rules, notes))
    if rules.exclusions:
        store.append("exclusions", rules.exclusions.table)


def rules_provenance(rules: SummaryRules, notes: Sequence[Note]) -> dict[str, Any]:
    settings = rules.settings
    files = {
        "fasta": [path.name for path in settings.fasta],
        "exclude": settings.exclude and settings.exclude.name,
    }
    return {"summary": vars(settings) | files, SUMMARY_NOTES: list(map(str, notes))}


def catalogue_of(estimates: IonEstimates, rules: SummaryRules = DEFAULT_RULES) -> Catalogue:
    clusters = estimates.clusters
    return build_catalogue([clusters.ions], estimates.settings, rules, clusters.provenance.get("runs"))


def summarise_estimates(estimates: IonEstimates, catalogue: Catalogue) -> dict[str, Table]:
    """The tables that `summarise_store` would store."""
    peptides, proteins, sites = summarise_sample(estimates, catalogue, None)
    tables, exclusions = {"peptides": peptides.table, "proteins": proteins}, catalogue.rules.exclusions
    return (
        tables
        | ({"sites": sites.table} if sites else {})
        | ({"exclusions": exclusions.table} if exclusions else {})
    )


def summarise_sample(estimates: IonEstimates, catalogue: Catalogue, sample: str | None) -> Summary:
    """The summary of a sample, from the estimates of all its runs. None keeps the runs apart."""
    roll_up = RollUp(catalogue, sample)
    [peptides] = roll_up.peptides(_InMemory(estimates), [slice(0, len(estimates))])
    return Summary(peptides, roll_up.proteins(), roll_up.sites())


class _InMemory(NamedTuple):
    estimates: IonEstimates

    def table(self, name: Literal["ions"], rows: slice, columns: tuple[str, ...]) -> Table:
        return {column: self.estimates[column][rows] for column in columns if column in self.estimates}

    def likelihood(self, rows: slice) -> RatioLikelihood:
        return RatioLikelihood(*(values[rows] for values in self.estimates.likelihood))

    def medium_likelihood(self, rows: slice) -> RatioLikelihood | None:
        whole = self.estimates.medium_likelihood
        return whole and RatioLikelihood(*(values[rows] for values in whole))
