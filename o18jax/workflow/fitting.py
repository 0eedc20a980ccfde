"""From clusters to estimates, in memory or block by block from a file."""

from collections import defaultdict
from collections.abc import Generator, Iterable
from contextlib import closing
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.settings import FitSettings, checked_water, settings_from
from o18jax.data.tables import Column, is_among
from o18jax.executor import ahead
from o18jax.formats.hdf5 import Store, is_hdf5, open_store
from o18jax.progress import announce
from o18jax.workflow.folder import Part, blocks_of
from o18jax.workflow.results import Estimates, read_clusters

Calibrations = dict[str, Calibration]  # by run

_SAMPLE = 8000  # clusters, from which the model chooses those that it learns from
_SCRAMBLING = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash


def fit(clusters: Clusters, model: str = FitSettings.model, **flags: Any) -> Estimates:
    """Fits every cluster. The keywords are the flags of `o18jax fit`, as `purity=0.95`.

    The label is that of the clusters.
    """
    if not isinstance(clusters, Clusters):
        raise InputError(
            f"fit takes Clusters, not {type(clusters).__name__}: make them with extract, "
            "read_clusters or Clusters.from_dense."
        )
    flags.setdefault("label", clusters.label)
    return fit_with(clusters, *settings_from(flags | {"model": model}, FitSettings))


def fit_with(clusters: Clusters, settings: FitSettings, known: Calibrations | None = None) -> Estimates:
    from o18jax.models.table import fit_clusters

    announce(f"Fitting {len(clusters):,} clusters by {settings.model}")
    return Estimates(**vars(fit_clusters(clusters.with_label(settings.label), settings, known)))


def stored_label(path: Path) -> str:
    if not is_hdf5(path):
        return FitSettings.label
    with open_store(path, "clusters") as store:
        return store.label


def part_of(clusters: Clusters, settings: FitSettings, known: Calibrations | None = None) -> Part:
    clusters = clusters.with_label(settings.label)
    return Part(clusters, partial(fit_with, clusters, settings, known))


def parts_of_file(path: Path, settings: FitSettings) -> Generator[Part, None, None]:
    """Block by block. The next is read while one is fitted."""
    if not is_hdf5(path):
        yield part_of(read_clusters(path), settings)
        return
    with open_store(path, "clusters") as store:
        store.provenance["inputs"] = [*store.provenance.get("inputs", []), path.name]
        blocks = list(blocks_of(store))
        with closing(ahead(store.clusters, blocks)) as read:
            known = _calibrations(store, blocks, settings)
            for clusters in read:
                yield part_of(clusters, settings, known)


def _calibrations(store: Store, blocks: list[slice], settings: FitSettings) -> Calibrations:
    """Of the runs that span several blocks, from a sample of them all."""
    from o18jax.models.table import calibrate_clusters, is_calibrated

    places, known = defaultdict[str, list[slice]](list), Calibrations()
    for rows in blocks if is_calibrated(settings) else ():
        for run in set(store.described_ions(rows, ("run",))["run"].tolist()):
            places[run].append(rows)
    for run, own in places.items():
        if len(own) > 1:
            announce(f"Calibrating {run}".strip())
            with closing(ahead(store.clusters, own)) as parts:
                sample = _sample_of(run, parts)
            known |= calibrate_clusters(sample.with_label(settings.label), settings)
    return known


def _sample_of(run: str, parts: Iterable[Clusters]) -> Clusters:
    """Those whose heights have the least hashes, which is a random sample that no order changes."""

    def least(clusters: Clusters) -> Clusters:
        size = clusters.spectra.reduce(np.add, np.einsum("rk->r", np.fmax(clusters.heights, 0)))
        key = size.view(np.uint64) * _SCRAMBLING
        rows = np.flatnonzero(is_among(clusters["run"], [run]))
        return clusters.take(rows[np.lexsort((clusters["mass"][rows], key[rows]))[:_SAMPLE]])

    return reduce(lambda kept, more: least(Clusters.concatenate([kept, more])), map(least, parts))


def shift_probabilities(exchange: ArrayLike, purity: float = 1.0, o17: float = 0.0) -> Column:
    """The chances [..., 5] that a labelled molecule is heavier by 0 to 4 Da, from the six-state chain.

    `exchange` is the mean number of reactions per molecule, lambda times tau.
    """
    import jax.numpy as jnp

    from o18jax.chemistry.chain import chain_shares
    from o18jax.engine.devices import full_precision

    water, values = checked_water(purity, o17), np.asarray(exchange, float)
    if not (values >= 0).all():
        raise InputError("exchange counts reactions per molecule, so it must be zero or more.")
    with full_precision():
        # Long before 200, no site is left unreacted to within rounding.
        return np.moveaxis(np.array(chain_shares(jnp.asarray(np.minimum(values, 200.0)), water)), 0, -1)
