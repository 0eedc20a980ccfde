"""Estimates as users hold them, and clusters and estimates in files."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.data.notes import Note
from o18jax.data.settings import check_choice
from o18jax.data.tables import Table, are_equal
from o18jax.formats.files import PathLike
from o18jax.formats.hdf5 import create_store, is_hdf5, open_store
from o18jax.formats.output.folder import claim_folder
from o18jax.formats.peak_table import read_peak_table
from o18jax.model_table import models_with
from o18jax.summary.matrix import ratio_matrix
from o18jax.workflow.claims import (
    CLOSING_FILES,
    EVALUATION_FILES,
    MATRIX,
    TABLES,
    check_no_cohort_is_lost,
    claim_results,
    output_files,
    tables_for,
)
from o18jax.workflow.outputs import SUMMARIES, chosen_outputs, results_file
from o18jax.workflow.pipeline import save_results
from o18jax.workflow.summarising import catalogue_of, summarise_estimates


@dataclass(frozen=True, repr=False)
class Estimates(IonEstimates):
    """The results of an analysis, with one row per cluster. `estimates["ratio"]` is a column of ions.tsv."""

    summaries: dict[str, Table] = field(default_factory=dict)  # as read, or once asked for

    def to_pandas(self, table: str = "ions") -> Any:
        """One table as a DataFrame: `ions`, `peptides`, `proteins` or `spectrum_fits`.

        A label on residues also has `sites`, and a cohort `runs`, `comparisons`, `site_comparisons` and
        `matrix`.
        """
        return as_data_frame(self.table(table))

    def table(self, name: str) -> Table:
        check_choice("table", name, dict.fromkeys((*self._tables, "spectrum_fits", *self.summaries)))
        if name == MATRIX:
            return ratio_matrix([self.summaries["proteins"]], self.summaries["runs"])
        if name == "spectrum_fits":
            if not self.spectrum_fits:
                able = models_with(lambda model: model.fits_spectra)
                raise InputError(f"{self.settings.model} fits no spectrum on its own: choose {able}.")
            owners = self.clusters.spectra.owners
            return {key: self[key][owners] for key in ("run", "cluster")} | self.spectrum_fits
        if name != "ions" and name not in self.summaries:
            self.summaries.update(summarise_estimates(self, catalogue_of(self)) | self.summaries)
        return self.ions if name == "ions" else self.summaries[name]

    @property
    def _tables(self) -> list[str]:
        """The names of the tables that `write` makes files of."""
        if not self.summaries:
            return tables_for(self.settings)
        has_matrix = (
            "swapped" in self.summaries.get("runs", {}) and not self.settings.labelling.readout.is_share
        )
        return [name for name in TABLES if name in ("ions", *self.summaries)] + [MATRIX] * has_matrix

    def write(
        self,
        folder: PathLike,
        *,
        mztab: bool = False,
        write: str | Collection[str] | None = None,
        force: bool = False,
    ) -> None:
        """Writes results.h5, and by default the tables and report.html.

        With `force`, it replaces files that o18jax did not write, and the results of another cohort.
        """
        outputs = chosen_outputs(write, mztab)
        with claim_results(Path(folder), output_files(outputs, self._tables), (), force) as output:
            still_valid: list[str] = []
            if self._are_stored_in(output.path / "results.h5", ("runs", "comparisons")):
                still_valid = ["msstats.csv", *EVALUATION_FILES]  # not made from these alone
                if self._are_stored_in(output.path / "results.h5", SUMMARIES):
                    still_valid += CLOSING_FILES
            else:
                check_no_cohort_is_lost(output)
            save_results([self], output, outputs, summaries=self.summaries, still_valid=still_valid)

    def _are_stored_in(self, path: Path, summaries: Collection[str]) -> bool:
        """Whether the file holds these very ions, and these very tables of the names in `summaries`."""
        own = {"ions": self.ions} | {name: self.summaries.get(name, {}) for name in summaries}
        with suppress(InputError), open_store(path, "results") as store:
            return store.rows("ions") == len(self) and all(
                are_equal(table, store.table(name)) for name, table in own.items()
            )
        return False


def as_data_frame(table: Table) -> Any:
    import pandas as pd  # which takes longer to load than most scripts need o18jax for

    return pd.DataFrame(table)


def read_estimates(path: PathLike) -> Estimates:
    """Reads the results from a results.h5, or from the folder that holds it."""
    with open_store(results_file(Path(path)), "results") as store:
        summaries = {name: store.table(name) for name in SUMMARIES if name in store.file}
        return Estimates(**vars(store.estimates()), summaries=summaries)


def read_clusters(path: PathLike) -> Clusters:
    """Reads the clusters of a clusters.h5, a results.h5 or a peak table."""
    if not is_hdf5(Path(path)):
        return read_peak_table(Path(path))
    with open_store(Path(path), "clusters") as store:
        return store.clusters()


def write_clusters(clusters: Clusters | Iterable[Clusters], path: PathLike) -> None:
    """Writes one HDF5 file. Given an iterable, it holds only one part in memory at a time."""
    store_clusters([clusters] if isinstance(clusters, Clusters) else clusters, Path(path))


def store_clusters(
    parts: Iterable[Clusters], path: Path, inputs: Iterable[Path] = (), force: bool = False
) -> list[Note]:
    """Writes clusters to a file, which is checked first. Returns a note on any copy kept of the old file."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file, as {path / 'clusters.h5'}.")
    with claim_folder(path.parent, [path.name], inputs=inputs, force=force) as folder:
        folder.check([path.name], "clusters")
        with folder.staged("clusters") as stage, create_store(stage(path.name), "clusters") as store:
            for part in parts:
                store.append_clusters(part)
        return folder.describe_kept_copies()
