"""The commands `quantify`, `extract` and `fit`. Each returns the notes of its closing summary."""

from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.data.summary_rules import SummarySettings
from o18jax.formats.hdf5 import stored_kind
from o18jax.formats.output.folder import claim_folder
from o18jax.models.table import check_device
from o18jax.workflow.claims import claim_for_runs, describe_lost_exclusions, is_cohort
from o18jax.workflow.closing_summary import describe_clusters, describe_results
from o18jax.workflow.config import Config
from o18jax.workflow.fitting import fit_file, stored_label
from o18jax.workflow.outputs import chosen_outputs
from o18jax.workflow.pipeline import extract_runs, quantify_runs, save_results
from o18jax.workflow.results import store_clusters
from o18jax.workflow.spectra_reader import SpectraReader
from o18jax.workflow.summarising import read_rules
from o18jax.workflow.summary_file import write_closing_files

__all__ = [
    "ExtractSettings",
    "FitSettings",
    "SummarySettings",
    "chosen_outputs",
    "extract_job",
    "fit_job",
    "quantify_job",
    "stored_label",
]


def quantify_job(
    reader: SpectraReader,
    lists: Sequence[Path],
    path: Path,
    extraction: ExtractSettings,
    fitting: FitSettings,
    summary: SummarySettings,
    outputs: Collection[str],
    force: bool,
    config_file: Path | None = None,
) -> list[Note]:
    """Quantifies the reader's runs into the folder `path`, and returns the lines of the job's summary."""
    check_device(fitting.device)
    rules = read_rules(summary, fitting)
    config = Config.of(
        "quantify", config_file, extraction, fitting, summary, runs=reader.paths, ids=lists, write=outputs
    )
    inputs = [*reader.paths, *lists, *summary.inputs, *config.inputs]
    with claim_for_runs(path, outputs, fitting, inputs, force) as folder:
        notes = describe_lost_exclusions(path / "results.h5", rules)
        estimates = quantify_runs(reader, lists, extraction, fitting, rules)
        save_results(estimates, folder, outputs, rules)
        notes += describe_results(folder, outputs)
        notes += write_closing_files(folder, config, notes)
    return notes


def extract_job(
    reader: SpectraReader,
    lists: Sequence[Path],
    path: Path,
    settings: ExtractSettings,
    force: bool,
    config_file: Path | None = None,
) -> list[Note]:
    """Writes the clusters of the reader's runs into the file `path`, and returns the lines of a summary."""
    check_device(settings.device)
    config = Config.of("extract", config_file, settings, runs=reader.paths, ids=lists)
    names, inputs = (f"{path.name}.toml", f"{path.name}.used.toml"), [*reader.paths, *lists, *config.inputs]
    with claim_folder(path.parent, names, inputs=inputs, force=force) as folder:
        notes = store_clusters(extract_runs(reader, lists, settings), path, inputs, force)
        notes += config.save(folder, names, "settings")[1]
    return notes + describe_clusters(path)


def fit_job(
    source: Path,
    path: Path,
    settings: FitSettings,
    summary: SummarySettings,
    outputs: Collection[str],
    force: bool,
    config_file: Path | None = None,
) -> list[Note]:
    rules = read_rules(summary, settings)
    notes, inputs = describe_lost_exclusions(source, rules), [source]
    if is_cohort(source):
        lost = "a cohort's samples, conditions and comparisons"
        advice = "Run `o18jax cohort` with the new flags to keep them."
        if source.resolve() == (path / "results.h5").resolve():
            raise InputError(f"{source}: it holds {lost}, which fitting it in place would lose. {advice}")
        notes.append(Note.warning(f"{source} holds {lost}, which fit leaves out. {advice}"))
    elif stored_kind(source) == "results":
        inputs = []  # it may be fitted again in place, since the new file holds all its clusters
    config = Config.of("fit", config_file, settings, summary, clusters=source, write=outputs)
    inputs += summary.inputs + config.inputs
    with (
        claim_for_runs(path, outputs, settings, inputs, force) as folder,
        closing(fit_file(source, settings, rules.database)) as estimates,
    ):
        save_results(map(rules.marked, estimates), folder, outputs, rules)
        notes += describe_results(folder, outputs)
        notes += write_closing_files(folder, config, notes)
    return notes
