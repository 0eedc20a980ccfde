"""The peptides and proteins of a job, from a file of results or from estimates in memory."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from o18jax.data.estimates import IonEstimates
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.tables import Table
from o18jax.formats.hdf5 import Store
from o18jax.progress import announce
from o18jax.summary.groups import NEEDED_COLUMNS, ProteinGroups, infer_groups
from o18jax.summary.rollup import Summary, roll_up


def summarise_store(store: Store, blocks: list[slice]) -> Iterator[tuple[str, Table]]:
    """Yields the table of peptides in parts, and then the table of proteins. Each run is a sample."""
    announce("Fitting peptides and proteins")
    groups = infer_groups(store.described_ions(rows, NEEDED_COLUMNS) for rows in blocks)
    for summary in roll_up(store, blocks, groups):
        yield "peptides", summary.peptides.table
    yield "proteins", summary.proteins


def summarise_estimates(estimates: IonEstimates) -> dict[str, Table]:
    """The tables of peptides and proteins. Each run is a sample."""
    peptides, proteins = summarise_sample(estimates, infer_groups([estimates.clusters.ions]), None)
    return {"peptides": peptides.table, "proteins": proteins}


def summarise_sample(estimates: IonEstimates, groups: ProteinGroups, sample: str | None) -> Summary:
    """The peptides and proteins of a sample, from the estimates of all its runs. None keeps runs apart."""
    [summary] = roll_up(_InMemory(estimates), [slice(0, len(estimates))], groups, sample)
    return summary


class _InMemory(NamedTuple):
    estimates: IonEstimates

    def table(self, name: Literal["ions"], rows: slice, columns: tuple[str, ...]) -> Table:
        return {column: self.estimates[column][rows] for column in columns if column in self.estimates}

    def likelihood(self, rows: slice) -> RatioLikelihood:
        return RatioLikelihood(*(values[rows] for values in self.estimates.likelihood))
