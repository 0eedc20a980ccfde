"""The stages of an analysis, which the command line, the Python functions and a cohort's tasks all call.

    read -> extract -> fit -> store -> summarise -> write

The first three handle one run at a time, and at most two runs are in memory at once.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

from o18jax.data.clusters import Clusters
from o18jax.data.database import Database
from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.data.identifications import Identifications
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, FitSettings, check_purity_given
from o18jax.data.site_evidence import SiteCounts, settle_sites, with_settled_sites
from o18jax.data.summary_rules import DEFAULT_RULES, SummaryRules
from o18jax.data.tables import Table
from o18jax.executor import Background
from o18jax.extraction import extract_run, extract_spots, other_label_advice, other_label_warning
from o18jax.formats.files import run_name
from o18jax.formats.output.folder import OutputFolder
from o18jax.summary.protein_fdr import DECOY_SCORES
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.lists import ListSource, matches_by_run, read_list
from o18jax.workflow.outputs import new_results
from o18jax.workflow.spectra_reader import SpectraReader
from o18jax.workflow.summarising import summarise_store


class RunInput(NamedTuple):
    """All that was read for one LC-MS run, or for one set of MALDI spots."""

    spectra: list[Run]  # one for each file
    matches: Identifications | None  # without any, the ions are discovered
    file_names: list[str]  # of the spectra, and then of the lists
    sites: SiteCounts  # of the peptides whose own residues leave a site open


def quantify_runs(
    reader: SpectraReader,
    lists: Sequence[ListSource],
    extraction: ExtractSettings,
    fitting: FitSettings,
    rules: SummaryRules = DEFAULT_RULES,
) -> Iterator[IonEstimates]:
    """Reads, extracts and fits each run when it is asked for. `save_results` has the remaining stages."""
    for clusters in extract_runs(reader, lists, extraction.for_fitting(fitting), rules.database):
        yield rules.marked(fit_with(clusters, fitting))


def extract_runs(
    reader: SpectraReader,
    lists: Sequence[ListSource],
    settings: ExtractSettings,
    database: Database | None = None,
) -> Iterator[Clusters]:
    """Reads and extracts each run when it is asked for."""
    # Unlike a loop, `map` lets go of a run's spectra before its clusters are fitted.
    return map(
        partial(extract_clusters, settings=settings), read_inputs(reader, lists, settings, (), database)
    )


def read_inputs(
    reader: SpectraReader,
    lists: Sequence[ListSource],
    settings: ExtractSettings,
    other_runs: Sequence[str] = (),
    database: Database | None = None,
) -> Iterator[RunInput]:
    """Each run's spectra with its matches. In a cohort, `other_runs` are given the same lists."""
    if not lists or settings.discover:
        check_purity_given(settings.labelling, settings.purity)
    read = [read_list(source, settings) for source in lists]
    names = [run_name(group[0]) for group in reader.groups]
    if not read:
        matches = {}
    elif settings.replicates:
        matches = {names[0]: Identifications.concatenate(read)}
    else:
        matches = matches_by_run(read, names, other_runs)
    sites, spectra = settle_sites((ids.table for ids in read), settings.labelling, database), iter(reader)
    for name, group in zip(names, reader.groups, strict=True):
        file_names = [path.name for path in group] + [ids.source for ids in read]
        yield RunInput(next(spectra), matches.get(name), file_names, sites)


def extract_clusters(run: RunInput, settings: ExtractSettings) -> Clusters:
    """The isotope clusters of one run, with a record of the inputs and settings that gave them."""
    try:
        if settings.replicates:
            clusters = extract_spots(run.spectra, run.matches, settings)
        else:
            clusters = extract_run(run.spectra[0], run.matches, settings)
    except InputError as error:
        if run.matches is not None and (advice := other_label_advice(run.matches, settings.labelling)):
            raise InputError(f"{error} {advice}") from None
        raise
    notes, learnt = [], clusters.provenance["runs"]
    if run.matches is not None:
        notes = [*other_label_warning(run.matches, settings.labelling), *run.matches.remarks]
        if run.matches.decoys is not None:
            learnt = {name: own | {DECOY_SCORES: run.matches.best_decoys()} for name, own in learnt.items()}
    origin = {
        "inputs": run.file_names,
        "extraction": asdict(settings),
        "notes": [*map(str, notes), *clusters.provenance["notes"]],
        "runs": learnt,
    }
    return with_settled_sites(replace(clusters, provenance=clusters.provenance | origin), run.sites)


def save_results(
    parts: Iterable[IonEstimates],
    folder: OutputFolder,
    outputs: Collection[str],
    rules: SummaryRules = DEFAULT_RULES,
    summaries: Mapping[str, Table] | None = None,
    still_valid: Collection[str] = (),
) -> None:
    """Stores fitted ions in results.h5, summarises them as peptides and proteins, and writes the outputs.

    `summaries` are tables that are known already, as a cohort's are. The earlier job's files that are named
    in `still_valid` are kept.
    """
    with new_results(folder, outputs, still_valid) as (_, store):
        with Background() as storing:
            for estimates in parts:
                storing.start(store.append_estimates, estimates)
                del estimates  # so that it is freed as soon as it is stored
        for name, table in (summaries or {}).items():
            store.append(name, table)
        if not summaries:
            summarise_store(store, rules)
