"""Estimates as users hold them, and clusters and estimates in files."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from o18jax.data import estimates
from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.settings import check_choice
from o18jax.data.tables import Table
from o18jax.formats.files import PathLike, staged
from o18jax.formats.hdf5 import create_store, is_hdf5, open_store
from o18jax.formats.peak_table import read_peak_table
from o18jax.workflow.folder import PLOTTED, SUMMARIES, Part, chosen_outputs, results_file, write_results


@dataclass(frozen=True, repr=False)
class Estimates(estimates.Estimates):
    """One row per cluster. `estimates["ratio"]` is a column of ions.tsv, as a NumPy array."""

    summaries: dict[str, Table] = field(default_factory=dict)  # as read, or once asked for

    def to_pandas(self, table: str = "ions") -> Any:
        """`ions`, `peptides`, `proteins` or `spectrum_fits`; of a cohort also `runs` and `comparisons`."""
        import pandas as pd

        return pd.DataFrame(self.table(table))

    def table(self, name: str) -> Table:
        check_choice(
            "table", name, dict.fromkeys(("ions", "peptides", "proteins", "spectrum_fits", *self.summaries))
        )
        if name == "spectrum_fits":
            if not self.spectrum_fits:
                raise InputError(
                    f"{self.settings.model} fits no spectrum on its own: choose nnls, mixed or bayes."
                )
            owners = self.clusters.spectra.owners
            return {key: self[key][owners] for key in ("run", "cluster")} | self.spectrum_fits
        if name != "ions" and name not in self.summaries:
            from o18jax.workflow.summarising import summarise_estimates

            self.summaries.update(summarise_estimates(self))
        return self.ions if name == "ions" else self.summaries[name]

    def write(
        self, folder: PathLike, *, mztab: bool = False, write: str | Collection[str] | None = None
    ) -> None:
        """Writes results.h5, and by default the tables and report.html."""
        write_results([Part.fitted(self)], Path(folder), chosen_outputs(write, mztab), self.summaries)


def read_estimates(path: PathLike) -> Estimates:
    """From results.h5, or the folder that holds it."""
    with open_store(results_file(Path(path)), "results") as store:
        summaries = {name: store.table(name) for name in (*SUMMARIES, *PLOTTED) if name in store.file}
        return Estimates(**vars(store.estimates()), summaries=summaries)


def read_clusters(path: PathLike) -> Clusters:
    """From a clusters.h5, a results.h5 or a peak table."""
    if not is_hdf5(Path(path)):
        return read_peak_table(Path(path))
    with open_store(Path(path), "clusters") as store:
        return store.clusters()


def write_clusters(clusters: Clusters | Iterable[Clusters], path: PathLike) -> None:
    """Writes one HDF5 file. Given an iterable, it holds only one part in memory at a time."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file, as {path / 'clusters.h5'}.")
    with staged(path.parent) as stage, create_store(stage(path.name), "clusters") as store:
        for part in [clusters] if isinstance(clusters, Clusters) else clusters:
            store.append_clusters(part)
