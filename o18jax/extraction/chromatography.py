"""The clusters of one LC-MS run, from its identifications, by discovery, or both."""

from dataclasses import replace
from typing import Any

import numpy as np

from o18jax.data.clusters import Clusters
from o18jax.data.identifications import Identifications
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Table, best_in_group, group_numbers, text_column
from o18jax.engine.progress import announce
from o18jax.extraction.discovery.search import discover_in_run
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.identified import as_targets, resolve_times
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.targets import Extractor


def extract_run(run: Run, ids: Identifications | None, settings: ExtractSettings) -> Clusters:
    streams = [Extractor(PeakIndex(stream), settings) for stream in run.streams()]
    notes, learnt, parts = list(run.notes), dict[str, Any](spectra=len(run)), []
    if ids is not None:
        announce(f"Extracting {run.name}")
        # Searches are made in one polarity: the positive one, unless the charges or the run say otherwise.
        sign = -1 if (ids["charge"] < 0).all() or (run.polarity < 0).all() else 1
        searched = [stream for stream in streams if stream.index.run.polarity[0] == sign] or streams
        targets, completions = as_targets(ids, settings.labelling)
        targets["charge"] = np.abs(targets["charge"]) * searched[0].index.run.polarity[0]
        targets["rt"], remarks = resolve_times(ids, targets, run, searched[0])
        parts.append(_extract(searched, targets, learnt))
        notes += completions + remarks
    if ids is None or settings.discover:
        announce(f"Discovering ions in {run.name}")
        found = discover_in_run([stream.index.run for stream in streams], settings)
        learnt |= found.learnt
        targets = found.targets
        if parts:
            targets = unidentified(targets, parts[0].ions, settings.labelling, found.width)
        announce(f"Extracting {run.name}")
        for sign in np.unique(run.polarity):
            same = [stream for stream in streams if stream.index.run.polarity[0] == sign]
            own = {name: column[targets["charge"] * sign > 0] for name, column in targets.items()}
            parts.append(_extract(same, own, dict(learnt) if parts else learnt))
    return named(Clusters.concatenate(parts), run.name, notes, learnt)


def named(clusters: Clusters, run: str, notes: list[str], learnt: dict[str, Any]) -> Clusters:
    ions = clusters.ions | {
        "run": text_column([run] * len(clusters)),
        "cluster": text_column(range(len(clusters))),
    }
    return replace(clusters, ions=ions, provenance={"notes": notes, "runs": {run: learnt}})


def _extract(streams: list[Extractor], targets: Table, learnt: dict[str, Any]) -> Clusters:
    """One cluster per ion, from its best elution peak in any stream. Without a time, one per peak."""
    streams = [stream.calibrated(targets) for stream in streams]
    best = max(streams, key=lambda stream: stream.agreeing)
    learnt |= {"mass_offset": best.accuracy.offset, "tolerance": best.accuracy.tolerance}
    learnt |= {"peak_width": best.width * best.interval, "calibrants": best.agreeing}
    ion = group_numbers(targets["sequence"], targets["charge"], targets["mass"].round(4))
    timed = np.bincount(ion, np.isfinite(targets["rt"]), 1)[ion] > 0
    # An ion that has a time anywhere needs no search of the whole run, and one search serves any other.
    wanted = np.isfinite(targets["rt"]) | (
        ~timed & np.isin(np.arange(len(ion)), np.unique(ion, return_index=True)[1])
    )
    ion, targets = ion[wanted], {name: column[wanted] for name, column in targets.items()}
    found = Clusters.concatenate(
        [
            replace(stream, accuracy=stream.accuracy if stream.agreeing > 10 else best.accuracy).extract(
                targets
            )
            for stream in streams
        ]
    )
    target, score = found.ions.pop("target"), found.ions.pop("score")
    one_peak = (targets["sequence"] != "")[target] & np.isfinite(targets["rt"])[target]
    order = np.lexsort((found["rt"], ion[target]))
    apart = np.diff(found["rt"][order], prepend=-np.inf) > learnt["peak_width"] / 2
    fresh = (np.diff(ion[target][order], prepend=-1) > 0) | (apart & ~one_peak[order])
    return found.take(order[best_in_group(np.cumsum(fresh), score[order])])
