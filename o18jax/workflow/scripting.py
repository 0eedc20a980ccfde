"""The analyses as Python functions, with the commands' flags as keywords."""

import os
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note, Severity
from o18jax.data.settings import ExtractSettings, FitSettings, check_choice, settings_from
from o18jax.data.summary_rules import SummaryRules, SummarySettings
from o18jax.formats.files import PathLike
from o18jax.formats.hdf5 import open_store
from o18jax.models.table import check_device
from o18jax.workflow.claims import MATRIX, claim_for_runs, describe_lost_exclusions
from o18jax.workflow.closing_summary import describe_results
from o18jax.workflow.cohort.job import cohort_job, config_of
from o18jax.workflow.cohort.plan import CohortSettings, plan_cohort
from o18jax.workflow.config import Config
from o18jax.workflow.fitting import fit_with, with_sites_from
from o18jax.workflow.lists import ListSource, read_list
from o18jax.workflow.outputs import SUMMARIES, chosen_outputs, matrix_of, results_file, tables_of
from o18jax.workflow.pipeline import extract_runs, quantify_runs, save_results
from o18jax.workflow.process import Resources
from o18jax.workflow.results import Estimates, as_data_frame
from o18jax.workflow.spectra_reader import SpectraReader
from o18jax.workflow.summarising import catalogue_of, read_rules, rules_provenance, summarise_estimates
from o18jax.workflow.summary_file import write_closing_files


def quantify(
    runs: PathLike | Sequence[PathLike],
    ids: ListSource | Sequence[ListSource] | None = None,
    *,
    output: PathLike | None = None,
    write: str | Sequence[str] | None = None,
    mztab: bool = False,
    **flags: Any,
) -> Estimates:
    """The ratios of the ions in some runs, as `o18jax quantify` finds them.

    They are written only if `output` names a folder.
    """
    force = bool(flags.pop("force", False))
    extraction, fitting, summary, resources = settings_from(
        flags, ExtractSettings, FitSettings, SummarySettings, Resources
    )
    paths, lists, outputs = _as_paths(runs), _as_lists(ids), chosen_outputs(write, mztab)
    check_device(fitting.device)
    rules = read_rules(summary, fitting)
    files = [Path(given) for given in lists if not isinstance(given, Identifications)]
    config = None  # no file can name a list that is in memory
    if len(files) == len(lists):
        config = Config.of(
            "quantify", None, extraction, fitting, summary, runs=paths, ids=files, write=outputs
        )
    with resources.applied(), ExitStack() as stack:
        if output is not None:
            inputs = paths + files + summary.inputs
            folder = stack.enter_context(claim_for_runs(Path(output), outputs, fitting, inputs, force))
            on_exclusions = describe_lost_exclusions(folder.path / "results.h5", rules)
        with SpectraReader(paths, spots=extraction.replicates) as reader:
            parts = list(quantify_runs(reader, lists, extraction, fitting, rules))
        found, notes = _summarised(IonEstimates.concatenate(parts), rules)
        notes = [*map(Note.from_line, found.clusters.provenance["notes"]), *notes]
        if output is not None:
            save_results([found], folder, outputs, rules, found.summaries)
            notes += on_exclusions + describe_results(folder, outputs)
            notes += write_closing_files(folder, config, notes)
    _raise_warnings(dict.fromkeys(notes))
    return found


def extract(
    runs: PathLike | Sequence[PathLike], ids: ListSource | Sequence[ListSource] | None = None, **flags: Any
) -> Clusters:
    """The isotope clusters of one or more runs: of the identified ions, or without `ids` of all found.

    The keywords are the flags of `o18jax extract`, as `replicates=True` or `boundaries=False`.
    """
    settings, resources = settings_from(flags, ExtractSettings, Resources)
    with resources.applied(), SpectraReader(_as_paths(runs), spots=settings.replicates) as reader:
        clusters = Clusters.concatenate(list(extract_runs(reader, _as_lists(ids), settings)))
    _raise_warnings(map(Note.from_line, clusters.provenance["notes"]))
    return clusters


def fit(clusters: Clusters, model: str = FitSettings.model, **flags: Any) -> Estimates:
    """Fits every cluster, under the clusters' own label.

    The keywords are the flags of `o18jax fit`, as `purity=0.95`.
    """
    if not isinstance(clusters, Clusters):
        raise InputError(
            f"fit takes Clusters, not {type(clusters).__name__}: make them with extract, "
            "read_clusters or Clusters.from_dense."
        )
    keywords = {"label": clusters.label, "model": model} | flags
    settings, summary, resources = settings_from(keywords, FitSettings, SummarySettings, Resources)
    rules = read_rules(summary, settings)
    with resources.applied():
        fitted = rules.marked(fit_with(with_sites_from(clusters, settings, rules.database), settings))
        if summary == SummarySettings():  # the tables are then made only if they are asked for
            return Estimates(**vars(fitted))
        found, notes = _summarised(fitted, rules)
    _raise_warnings(notes)
    return found


def _summarised(estimates: IonEstimates, rules: SummaryRules) -> tuple[Estimates, list[Note]]:
    """The estimates with their peptides, proteins and sites, and the notes on those."""
    catalogue, clusters = catalogue_of(estimates, rules), estimates.clusters
    clusters = replace(clusters, provenance=clusters.provenance | rules_provenance(rules, catalogue.notes))
    summaries = summarise_estimates(estimates, catalogue)
    return Estimates(**vars(replace(estimates, clusters=clusters)), summaries=summaries), catalogue.notes


def read_identifications(path: PathLike, *, max_q: float | None = None) -> Identifications:
    """The accepted matches of a search result in any supported format, without the C-terminal label."""
    return read_list(path, ExtractSettings(max_q=max_q))


@dataclass(frozen=True)
class CohortResults:
    """The folder of a cohort. Its tables are read on demand, since all of it may not fit in memory."""

    folder: Path
    notes: list[str]  # what the command would print
    failures: list[str]

    def __fspath__(self) -> str:
        return str(self.folder)

    def to_pandas(self, table: str = "ions") -> Any:
        """One table as a DataFrame, by the name of its file, such as `proteins` or `matrix`."""
        with open_store(results_file(self.folder), "results") as store:
            stored = [name for name in SUMMARIES if name in store.file]
            check_choice("table", table, dict.fromkeys([*tables_of(store), *stored]))
            return as_data_frame(matrix_of(store) if table == MATRIX else store.table(table))


def cohort(sheet: Any, output: PathLike, **flags: Any) -> CohortResults:
    """Quantifies and compares the runs of a sheet, as `o18jax cohort` does. A run that fails gives a warning.

    `sheet` is a file, or a DataFrame whose paths are relative to the working directory.
    """
    for name in ("compare", "only", "adjust"):
        given = flags.pop(name, None) or ()
        flags[name] = tuple(map(str, [given] if isinstance(given, str | os.PathLike) else given))
    flags["ids"] = _as_paths(flags.get("ids") or ())
    own, extraction, fitting, summary, resources = settings_from(
        flags, CohortSettings, ExtractSettings, FitSettings, SummarySettings, Resources
    )
    if isinstance(sheet, str | os.PathLike):
        plan = plan_cohort(Path(sheet), Path(output), own, extraction, fitting, summary)
        config = config_of(plan)
    elif hasattr(sheet, "to_csv"):
        config = None  # no file can name a sheet that is in memory
        with tempfile.TemporaryDirectory() as folder:
            sheet.to_csv(path := Path(folder, "sheet.tsv"), sep="\t", index=any(sheet.index.names))
            try:
                plan = plan_cohort(
                    path, Path(output), own, extraction, fitting, summary, relative_to=Path.cwd()
                )
            except InputError as error:
                raise InputError(str(error).replace(str(path), "the DataFrame")) from None
    else:
        raise InputError(f"sheet must be a path or a pandas DataFrame, not {type(sheet).__name__}.")
    with resources.applied():
        notes, failures = cohort_job(plan, config)
    _raise_warnings([*notes, *map(Note.warning, failures)])
    return CohortResults(Path(output), list(map(str, notes)), failures)


def _as_paths(runs: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(runs)] if isinstance(runs, str | os.PathLike) else [Path(run) for run in runs]


def _as_lists(ids: ListSource | Sequence[ListSource] | None) -> list[ListSource]:
    return [] if ids is None else [ids] if isinstance(ids, str | os.PathLike | Identifications) else list(ids)


def _raise_warnings(notes: Iterable[Note]) -> None:
    """Turns the notes that are warnings into Python warnings, since a script prints no summary."""
    for note in notes:
        if note.severity == Severity.WARNING:
            warnings.warn(note.text, stacklevel=3)
