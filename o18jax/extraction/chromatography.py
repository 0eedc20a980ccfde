"""The clusters of one LC-MS run, from its identifications, by discovery, or both."""

from dataclasses import replace
from typing import Any

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.labelling import heavy_peaks
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table, best_in_group, take_rows, text_column
from o18jax.extraction.agreement import FEWEST_TO_JUDGE
from o18jax.extraction.discovery.search import Discovered, discover_in_run
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.identified import as_targets, ion_numbers
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.placing import place_matches
from o18jax.extraction.sightings import Reach
from o18jax.extraction.targets import WIDEST_ERROR, Extractor
from o18jax.progress import announce

_SHARED_ERROR, _SPACING_ERROR = 8.0, 15.0  # ppm
_CHANCE_SCATTER = WIDEST_ERROR / 7  # no instrument that resolves isotopes is as inexact on strong peaks
_MARGIN = 10.0  # seconds


def extract_run(run: Run, ids: Identifications | None, settings: ExtractSettings) -> Clusters:
    own_runs = run.streams()
    streams = [Extractor(PeakIndex(stream), settings) for stream in own_runs]
    notes, learnt, parts = list(map(str, run.notes)), dict[str, Any](spectra=len(run)), []
    if ids is not None:
        announce(f"Extracting {run.name}")
        # Searches are made in one polarity: the positive one, unless the charges or the run say otherwise.
        sign = -1 if (ids["charge"] < 0).all() or (run.polarity < 0).all() else 1
        searched = [stream for stream in streams if stream.index.run.polarity[0] == sign] or streams
        targets, completions = as_targets(ids, settings.labelling)
        targets["charge"] = np.abs(targets["charge"]) * searched[0].index.run.polarity[0]
        reach = Reach(max(WIDEST_ERROR, settings.tolerance or 0), _SHARED_ERROR, _SPACING_ERROR)
        indexes = [stream.index for stream in searched]
        targets["rt"], remarks = place_matches(ids, targets, settings.labelling, run, indexes, reach)
        parts.append(extract_targets(searched, targets, learnt))
        notes += completions + remarks + _checked_calibration(ids, learnt, settings)
    if ids is None or settings.discover:
        found = _discovered(own_runs, settings)
        learnt |= found.learnt
        targets = found.targets
        if parts:
            targets = unidentified(targets, parts[0].ions, settings.labelling, found.width)
        announce(f"Extracting {run.name}")
        for sign in np.unique(run.polarity):
            same = [stream for stream in streams if stream.index.run.polarity[0] == sign]
            own = {name: column[targets["charge"] * sign > 0] for name, column in targets.items()}
            parts.append(extract_targets(same, own, dict(learnt) if parts else learnt))
    return named(Clusters.concatenate(parts), run.name, notes, learnt)


def _discovered(streams: list[Run], settings: ExtractSettings) -> Discovered:
    announce(f"Discovering ions in {streams[0].name}")
    return discover_in_run(streams, settings)


def named(clusters: Clusters, run: str, notes: list[str], learnt: dict[str, Any]) -> Clusters:
    ions = clusters.ions | {
        "run": text_column([run] * len(clusters)),
        "cluster": text_column(range(len(clusters))),
    }
    return replace(clusters, ions=ions, provenance={"notes": notes, "runs": {run: learnt}})


def _checked_calibration(
    ids: Identifications, learnt: dict[str, Any], settings: ExtractSettings
) -> list[str]:
    if settings.tolerance or learnt["tolerance"] < WIDEST_ERROR:
        return []
    problem = (
        f"the calibration failed: its ions scatter by {learnt['mass_scatter']:.0f} ppm around their masses, "
        f"and the tolerance would exceed {WIDEST_ERROR:.0f} ppm. Check that the masses are not rounded. If "
        "the instrument is that inexact, give --tolerance"
    )
    if learnt["mass_scatter"] > _CHANCE_SCATTER and len(ids) >= FEWEST_TO_JUDGE:
        raise InputError(f"{ids.source}: {problem}.")
    return [f"Warning: in {ids.source}, {problem}"]


def _best_covered(streams: list[Extractor], targets: Table) -> Column:
    """[stream, target]: those that scan the most of its peaks at its time. Each target has at least one."""
    if len(streams) == 1:
        return np.ones((1, len(targets["rt"])), bool)
    last = heavy_peaks(targets, streams[0].settings.labelling) + 1
    mz = mz_of(
        targets["mass"][:, None] + NATURAL_STEP * np.outer(last, np.linspace(0, 1, 6)),
        targets["charge"][:, None],
    )
    runs, rt = [stream.index.run for stream in streams], targets["rt"]
    peaks = np.array(
        [
            run.covers(mz).sum(axis=1) * ~((rt < run.time[0] - _MARGIN) | (rt > run.time[-1] + _MARGIN))
            for run in runs
        ]
    )
    best = (peaks == peaks.max(axis=0)) & (peaks > 0)
    best[0] |= ~best.any(axis=0)
    return np.asarray(best)


def extract_targets(
    streams: list[Extractor], targets: Table, learnt: dict[str, Any], calibrants: Table | None = None
) -> Clusters:
    """One cluster per ion, from its best elution peak in any stream. Without a time or a sequence, one per
    peak. The streams learn from the targets, unless other `calibrants` are given."""
    covered, calibrants = _best_covered(streams, targets), calibrants or targets
    teaching = covered if calibrants is targets else _best_covered(streams, calibrants)
    used = [number for number, own in enumerate(covered) if own.any()] or [0]
    streams = [streams[number].calibrated(take_rows(calibrants, teaching[number])) for number in used]
    best = max(streams, key=lambda stream: stream.agreeing)
    learnt |= {"mass_offset": best.accuracy.offset, "tolerance": best.accuracy.tolerance}
    learnt |= {"mass_scatter": best.accuracy.strong_sd}
    learnt |= {"peak_width": best.width * best.interval, "calibrants": best.agreeing}
    ion = ion_numbers(targets)
    timed = np.bincount(ion, np.isfinite(targets["rt"]), 1)[ion] > 0
    # An ion that has a time anywhere needs no search of the whole run, and one search serves any other.
    wanted = np.isfinite(targets["rt"]) | (
        ~timed & np.isin(np.arange(len(ion)), np.unique(ion, return_index=True)[1])
    )
    parts = []
    for stream, rows in zip(streams, map(np.flatnonzero, covered[used] & wanted), strict=True):
        accuracy = stream.accuracy if stream.agreeing > 10 else best.accuracy
        parts += replace(stream, accuracy=accuracy).extract(take_rows(targets, rows) | {"target": rows})
    target, score = (np.concatenate([part.ions.pop(name) for part in parts]) for name in ("target", "score"))
    rt = np.concatenate([part["rt"] for part in parts])
    one_peak = (targets["sequence"] != "")[target] & np.isfinite(targets["rt"])[target]
    order = np.lexsort((rt, ion[target]))
    apart = np.diff(rt[order], prepend=-np.inf) > learnt["peak_width"] / 2
    fresh = (np.diff(ion[target][order], prepend=-1) > 0) | (apart & ~one_peak[order])
    return Clusters.gather(parts, order[best_in_group(np.cumsum(fresh), score[order])])
