"""The stages of an analysis, which the command line, the Python functions and a cohort's tasks all call.

    read -> extract -> fit -> store -> summarise -> write

The first three handle one run at a time, and each run is stored before the next but one is read. So a job
needs no more memory for many runs than for two.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

from o18jax.data.clusters import Clusters
from o18jax.data.estimates import IonEstimates
from o18jax.data.identifications import Identifications
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, FitSettings, check_purity_given
from o18jax.data.tables import Table
from o18jax.executor import Background
from o18jax.extraction import extract_run, extract_spots, other_label_warning
from o18jax.formats.files import run_name
from o18jax.formats.output.folder import OutputFolder
from o18jax.workflow.blocks import blocks_of
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.lists import ListSource, matches_by_run, read_list
from o18jax.workflow.outputs import new_results, write_outputs
from o18jax.workflow.reporting import PlotProcess
from o18jax.workflow.spectra_reader import SpectraReader
from o18jax.workflow.summarising import summarise_store


class RunInput(NamedTuple):
    """All that was read for one LC-MS run, or for one set of MALDI spots."""

    spectra: list[Run]  # one for each file
    matches: Identifications | None  # without any, the ions are discovered
    file_names: list[str]  # of the spectra, and then of the lists


def quantify_runs(
    reader: SpectraReader, lists: Sequence[ListSource], extraction: ExtractSettings, fitting: FitSettings
) -> Iterator[IonEstimates]:
    """Reads, extracts and fits each run when it is asked for. `save_results` has the remaining stages."""
    extraction = extraction.for_fitting(fitting)
    inputs = read_inputs(reader, lists, extraction)
    clusters = map(partial(extract_clusters, settings=extraction), inputs)
    return map(partial(fit_with, settings=fitting), clusters)


def read_inputs(
    reader: SpectraReader,
    lists: Sequence[ListSource],
    settings: ExtractSettings,
    other_runs: Sequence[str] = (),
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
    for name, group in zip(names, reader.groups, strict=True):
        file_names = [path.name for path in group] + [ids.source for ids in read]
        yield RunInput(reader.read(group), matches.get(name), file_names)


def extract_clusters(run: RunInput, settings: ExtractSettings) -> Clusters:
    """The isotope clusters of one run, with a record of the inputs and settings that gave them."""
    if settings.replicates:
        clusters = extract_spots(run.spectra, run.matches, settings)
    else:
        clusters = extract_run(run.spectra[0], run.matches, settings)
    notes = (
        [*other_label_warning(run.matches, settings.labelling), *run.matches.remarks] if run.matches else []
    )
    origin = {
        "inputs": run.file_names,
        "extraction": asdict(settings),
        "notes": [*map(str, notes), *clusters.provenance["notes"]],
    }
    return replace(clusters, provenance=clusters.provenance | origin)


def save_results(
    parts: Iterable[IonEstimates],
    folder: OutputFolder,
    outputs: Collection[str],
    summaries: Mapping[str, Table] | None = None,
    still_valid: Collection[str] = (),
) -> None:
    """Stores fitted ions in results.h5, summarises them as peptides and proteins, and writes the outputs.

    `summaries` are tables that are known already, as a cohort's are. The earlier job's files that are named
    in `still_valid` are kept.
    """
    with new_results(folder, still_valid) as (stage, store), PlotProcess() as plots:
        if "report" in outputs:
            plots.load_libraries()
        with Background() as storing:
            for estimates in parts:
                storing.start(store.append_estimates, estimates)
                del estimates  # so that it is freed as soon as it is stored
        for name, table in summaries.items() if summaries else summarise_store(store, blocks_of(store)):
            store.append(name, table)
        write_outputs(store, stage, outputs, plots)
