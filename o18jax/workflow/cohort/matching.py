"""The second step of --match-between-runs: one library of all runs, and then a task for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.data.exclusions import Exclusions
from o18jax.data.run import Run
from o18jax.data.sheet import Entry
from o18jax.data.tables import Table, row_count, take_rows, text_column
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.transfer.library import DESCRIBING, MEASURED, Donor, Library, build_library
from o18jax.extraction.transfer.transfers import transfer
from o18jax.formats import scratch
from o18jax.formats.hdf5 import open_store
from o18jax.progress import announce
from o18jax.workflow.cohort.task import Task, is_gone
from o18jax.workflow.cohort.work_files import WorkFile, key_of
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.spectra_reader import SpectraReader


@dataclass(frozen=True)
class Transfer:
    """The work that looks in one run for the ions of others. It stores them after the run's own."""

    task: Task
    library: WorkFile
    earlier: WorkFile | None = (
        None  # results whose transferred clusters are fitted again, for want of spectra
    )

    @property
    def entry(self) -> Entry:
        return self.task.entry

    @property
    def device(self) -> str:
        return self.task.device

    @property
    def results(self) -> WorkFile:
        return self.task.work_file("transfers", ".h5", self.task.results.file_name, self.library.file_name)

    def is_done(self) -> bool:
        return self.results.holds_whole_results()

    def has_spectra(self) -> bool:
        return not is_gone(self.entry.run) or self.task.kept_spectra.path.exists()

    def prepare(self) -> Run | Clusters:
        """The run's centroids, or the clusters that it gained in an earlier job."""
        self.task.check_code()
        if self.earlier:
            stored = self.task.stored_clusters(self.earlier)
            return stored.take(np.flatnonzero(stored["identified"] == "transferred"))
        return self._spectra()

    def extract(self, prepared: Run | Clusters) -> Clusters:
        name, task = self.entry.name, self.task
        task.check_code()
        if isinstance(prepared, Clusters):
            return prepared
        if not (tables := scratch.read_tables(self.library.path)):
            raise InputError(
                f"{self.library.path}: the worker cannot read it. Check that it has the same paths."
            )
        library, own = Library(**tables), self._own()
        curve, learnt = library.alignment(name), own.clusters.provenance["runs"][name]
        ions, expected = own.clusters.ions | own.ions, library.expected_in(name)
        gained, tried = transfer(prepared, ions, expected, curve.sd, learnt["peak_width"], task.extraction)
        named = {
            "run": text_column([name] * len(gained)),
            "cluster": text_column(len(own) + np.arange(len(gained))),
        }
        provenance = own.clusters.provenance | {
            "runs": {name: learnt | {"candidates": tried, "transferred": len(gained)}}
        }
        return replace(gained, ions=gained.ions | named, provenance=provenance)

    def finish(self, gained: Clusters) -> None:
        own = self._own()
        parts = [replace(own, clusters=replace(own.clusters, provenance=gained.provenance))]
        if len(gained):
            parts = [
                self._without_discovered(parts[0], gained.ions),
                fit_with(gained, self.task.fitting, own.calibration),
            ]
        self.results.write_results(IonEstimates.concatenate(parts))
        self.task.kept_spectra.remove()

    def _own(self) -> IonEstimates:
        with open_store(self.task.results.path, "results") as store:
            return store.estimates()

    def _spectra(self) -> Run:
        """The run's centroids. Its file is parsed again only if it was quantified without matching."""
        if (kept := scratch.read_run(self.task.kept_spectra.path, self.entry.name)) is not None:
            return kept
        with SpectraReader([self.entry.run], spots=False) as reader:
            return next(iter(reader))[0]

    def _without_discovered(self, own: IonEstimates, gained: Table) -> IonEstimates:
        """Drops the discovered ions that a transfer has now named, which would otherwise count twice."""
        named, width = own["sequence"] != "", own.clusters.provenance["runs"][self.entry.name]["peak_width"]
        others = take_rows(own.ions | {"row": np.arange(len(own))}, ~named)
        if not row_count(others):
            return own
        left = unidentified(others, gained, self.task.fitting.labelling, width)["row"]
        return own.take(np.sort(np.r_[np.flatnonzero(named), left]))


def plan_transfers(
    tasks: Sequence[Task], exclusions: Exclusions | None
) -> tuple[list[Transfer], WorkFile, Library]:
    """The transfers into those finished runs that can be aligned, and their library, which is built once."""
    first = tasks[0]
    rules = [column.tolist() for column in exclusions.table.values()] if exclusions else None
    key = key_of(first.code, [(task.results.file_name, task.entry.fraction) for task in tasks], rules)
    file = WorkFile(first.folder, f"{key}.library", f"library:{key_of(first.settings)}")
    if tables := scratch.read_tables(file.path):
        library = Library(**tables)
    else:
        announce("Aligning the runs")
        library = build_library(_donors(tasks, exclusions))
        with file.writing() as path:
            scratch.write_tables(path, library._asdict())
    problems = library.runs["problem"]
    transfers = [Transfer(task, file) for task, problem in zip(tasks, problems, strict=True) if not problem]
    return transfers, file, library


def _donors(tasks: Sequence[Task], exclusions: Exclusions | None) -> Iterator[Donor]:
    """Each run's ions, but for the excluded ones, which must not pass into other runs."""
    for task in tasks:
        with open_store(task.results.path, "results") as store:
            ions = store.described_ions(columns=(*DESCRIBING, "run")) | store.table("ions", columns=MEASURED)
        if exclusions:
            ions = take_rows(ions, ~exclusions.match(ions)[0])
        yield Donor(task.entry.name, task.entry.fraction, ions)
