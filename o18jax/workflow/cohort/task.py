"""One run of a cohort as one task, which a worker turns into one file of results."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError, describe_internal_error, listed
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.data.sheet import Entry
from o18jax.data.tables import text_column
from o18jax.formats import scratch
from o18jax.formats.hdf5 import open_store, stored_kind
from o18jax.formats.output.folder import OutputFolder
from o18jax.version import code_name
from o18jax.workflow.cohort.digests import digest_of
from o18jax.workflow.cohort.work_files import WorkFile, file_stem, key_of
from o18jax.workflow.fitting import fit_with, with_sites_from
from o18jax.workflow.pipeline import RunInput, extract_clusters, read_inputs
from o18jax.workflow.spectra_reader import SpectraReader


class Work(Protocol):
    """What a worker can be given. With GPUs, a CPU worker prepares it and one with a GPU does the rest."""

    @property
    def entry(self) -> Entry: ...

    @property
    def device(self) -> str: ...

    def prepare(self) -> Any:
        """Reads the inputs. This runs no kernel, so a worker that does nothing else never opens a card."""

    def extract(self, prepared: Any) -> Any: ...

    def finish(self, extracted: Any) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Task:
    entry: Entry
    lists: tuple[Path, ...]  # of identifications; without any, the ions are discovered
    other_runs: Sequence[str]  # that have the same lists
    extraction: ExtractSettings
    fitting: FitSettings
    folder: OutputFolder  # with an absolute path
    code: str  # of the process that leads the cohort, which its workers must run too
    keep_spectra: bool = False  # for the transfers that follow
    stored: WorkFile | None = None  # earlier results that stand in, since the inputs are gone
    clusters: WorkFile | None = None  # earlier results whose clusters are fitted again
    archived: bool = False  # the inputs of those clusters are gone

    @property
    def device(self) -> str:
        return self.fitting.device

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.entry.run, *self.lists

    @property
    def relative_inputs(self) -> list[str]:
        """The inputs' paths from the output folder, which stay the same when a whole study is moved."""
        return [os.path.relpath(path, self.folder.path) for path in self.inputs]

    @property
    def settings(self) -> tuple[ExtractSettings, FitSettings]:
        """The settings that decide the results, which the device does not."""
        return replace(self.extraction, device="auto"), replace(self.fitting, device="auto")

    @cached_property
    def results(self) -> WorkFile:
        if self.archived and self.clusters:
            return self.work_file("results", ".h5", self.clusters.file_name)
        return self.stored or self._results_of_present_inputs()

    @property
    def kept_spectra(self) -> WorkFile:
        return self.work_file("centroids", ".spectra", self.results.file_name)

    def work_file(self, holding: str, suffix: str, *made_from: object) -> WorkFile:
        """A file of this run. Its name changes with the settings, the code, and what it is `made_from`."""
        name = self.entry.name
        key = key_of(name, holding, self.settings, self.code, made_from)
        purpose = f"{holding}:{key_of(name, self.settings, self.relative_inputs)}"
        return WorkFile(self.folder, f"{file_stem(name)}.{key}{suffix}", purpose)

    def digest_of(self, path: Path) -> str:
        return digest_of(path, self.folder.record)

    def is_done(self) -> bool:
        try:
            return bool(self.stored) or self.results.holds_whole_results()
        except InputError:  # an input cannot be read, and preparing the task will say why
            return False

    def check_code(self) -> None:
        """Refuses to do the work with other code than the cohort's other runs get."""
        if code_name() != self.code:
            raise InputError(
                f"{self.entry.run}: its worker runs o18jax {code_name()}, but the command runs {self.code}. "
                "Install the same o18jax for both, and run the command again."
            )

    def prepare(self) -> tuple[WorkFile, RunInput | Clusters]:
        """Returns the file that the run's results belong in, and its spectra or its ready-made clusters."""
        self.check_code()
        entry, results = self.entry, self.results
        if self.clusters:
            return results, self.stored_clusters(self.clusters)
        run = self._read_clusters() if stored_kind(entry.run) else self._read_spectra()
        if self._results_of_present_inputs() != results:
            raise InputError(
                f"{entry.run}: it or its identifications changed while they were read. Try again."
            )
        return results, run

    def extract(self, prepared: tuple[WorkFile, RunInput | Clusters]) -> tuple[WorkFile, Clusters]:
        self.check_code()
        results, run = prepared
        clusters = run if isinstance(run, Clusters) else self._as_own(extract_clusters(run, self.extraction))
        return results, clusters

    def _read_spectra(self) -> RunInput:
        with SpectraReader([self.entry.run], spots=self.extraction.replicates) as reader:
            [run] = read_inputs(reader, self.lists, self.extraction, self.other_runs)
        if self.keep_spectra and self.lists:
            with self.kept_spectra.writing() as path:
                scratch.write_run(path, run.spectra[0])
        return run

    def _read_clusters(self) -> Clusters:
        """The clusters of a file that the sheet names in the place of spectra."""
        path = self.entry.run
        with open_store(path, "clusters") as store:
            clusters = store.clusters()
        if len(runs := dict.fromkeys(clusters["run"].tolist())) > 1:
            raise InputError(f"{path}: it holds several runs ({listed(runs)}). Give each a file of its own.")
        learnt = clusters.provenance.get("runs") or {"": {"spectra": len(clusters.heights)}}
        inputs = [*clusters.provenance.get("inputs", []), path.name]
        clusters = replace(clusters, provenance=clusters.provenance | {"runs": learnt, "inputs": inputs})
        return self._as_own(with_sites_from(clusters, self.fitting, None))

    def _as_own(self, clusters: Clusters) -> Clusters:
        """The clusters under the run's name in the sheet, with a record of the code and the inputs."""
        entry, runs = self.entry, clusters.provenance["runs"]
        learnt = runs.get(next(iter(clusters["run"]), None)) or next(iter(runs.values()))
        origin = {
            "code": self.code,
            "digests": list(map(self.digest_of, self.inputs)),
            "paths": [self.relative_inputs, list(map(os.path.abspath, self.inputs))],
        }
        ions = clusters.ions | {"run": text_column([entry.name] * len(clusters))}
        provenance = clusters.provenance | {"runs": {entry.name: learnt | origin}}
        return replace(clusters, ions=ions, provenance=provenance)

    def stored_clusters(self, file: WorkFile) -> Clusters:
        """The clusters of a file of this run, as if they had been extracted for this task."""
        with open_store(file.path, "results") as store:
            clusters = store.clusters()
        if self.extraction.discover or not self.lists:  # they were discovered under their own purity
            return clusters
        return replace(clusters, provenance=clusters.provenance | {"extraction": asdict(self.extraction)})

    def finish(self, extracted: tuple[WorkFile, Clusters]) -> None:
        """Fits the clusters, and stores the results."""
        results, clusters = extracted
        results.write_results(fit_with(clusters, self.fitting))

    def _results_of_present_inputs(self) -> WorkFile:
        return self.work_file("results", ".h5", *((path.name, self.digest_of(path)) for path in self.inputs))


def is_gone(path: Path) -> bool:
    """Whether an input is missing, or is an empty file, as some archives leave in its place."""
    try:
        return not path.stat().st_size
    except FileNotFoundError:
        return True
    except OSError:  # it may well be there, and reading it will say what is wrong
        return False


@contextmanager
def as_failure_of(work: Work) -> Iterator[None]:
    """Turns any error into an InputError, which can cross to another process and be recorded for the run."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{work.entry.run}: the machine ran out of memory. Use fewer workers.") from None
    except Exception as error:
        raise InputError(describe_internal_error(error)) from None
