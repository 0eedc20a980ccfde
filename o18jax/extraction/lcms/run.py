"""The clusters of one LC-MS run, from its identifications, by discovery, or both."""

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, best_in_group
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.discovery.search import discover_in_run
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.lcms.extractor import WIDEST_ERROR, calibrate_stream
from o18jax.extraction.lists.check_list import FEWEST_TO_JUDGE
from o18jax.extraction.lists.locate_matches import locate_matches
from o18jax.extraction.lists.trial import Tolerances
from o18jax.extraction.provenance import Extracted, RunCalibration, clusters_of_run
from o18jax.extraction.targets import Targets, as_targets
from o18jax.progress import announce

_CHANCE_SCATTER = WIDEST_ERROR / 7  # ppm; no instrument that resolves isotopes is as inexact on strong peaks
_MARGIN = 10.0  # seconds by which a target may lie beyond the ends of a stream


def extract_run(run: Run, ids: Identifications | None, settings: ExtractSettings) -> Clusters:
    """The identified ions' clusters. Without `ids`, or with `settings.discover`, ions are discovered."""
    streams = [PeakIndex(stream) for stream in run.streams()]
    notes = list(run.notes)
    parts, discovery = [], None
    if ids is not None:
        announce(f"Extracting {run.name}")
        # Searches are made in one polarity: the positive one, unless the charges or the run say otherwise.
        sign = -1 if (len(ids) and (ids["charge"] < 0).all()) or (run.polarity < 0).all() else 1
        searched = of_polarity(streams, sign) or streams
        targets, on_sites = as_targets(ids, settings.labelling)
        targets = targets.with_columns(charge=np.abs(targets.charge) * searched[0].run.polarity[0])
        tolerances = Tolerances(max(WIDEST_ERROR, settings.tolerance or 0), shared=8.0, spacing=15.0)
        times, on_times = locate_matches(ids, targets, run, searched, tolerances)
        targets = targets.with_columns(rt=times)
        parts.append(extract_targets(searched, targets, targets, settings))
        notes += on_sites + on_times + _check_calibration(ids, parts[0].calibration, settings)
    if ids is None or settings.discover:
        announce(f"Discovering ions in {run.name}")
        targets, discovery, width = discover_in_run([stream.run for stream in streams], settings)
        if parts:
            others = unidentified(targets.ions, parts[0].clusters.ions, targets.label, width)
            targets = Targets(others, targets.label)
        announce(f"Extracting {run.name}")
        for sign in np.unique(run.polarity):
            own = targets.take(targets.charge * sign > 0)
            parts.append(extract_targets(of_polarity(streams, sign), own, own, settings))
    return clusters_of_run(parts, run.name, len(run), notes, discovery)


def of_polarity(streams: list[PeakIndex], sign: int) -> list[PeakIndex]:
    return [stream for stream in streams if stream.run.polarity[0] == sign]


def extract_targets(
    streams: list[PeakIndex], targets: Targets, calibrants: Targets, settings: ExtractSettings
) -> Extracted:
    """Calibrates the streams on the calibrants, and extracts each ion's best elution peak in any stream.

    A target without a time or a sequence gets a cluster for each of its elution peaks.
    """
    covered, training = _best_covered(streams, targets), _best_covered(streams, calibrants)
    used = [number for number, own in enumerate(covered) if own.any()] or [0]
    extractors = [calibrate_stream(streams[n], calibrants.take(training[n]), settings) for n in used]
    best = max(extractors, key=lambda extractor: extractor.accuracy.calibrants)

    # An ion that has a time in any row needs no search of the whole run, and one search serves any other.
    ion, timed = targets.ion_numbers(), np.isfinite(targets.rt)
    is_first = np.isin(np.arange(len(ion)), np.unique(ion, return_index=True)[1])
    wanted = timed | (is_first & ~np.isin(ion, ion[timed]))
    parts = []
    for extractor, own in zip(extractors, covered[used] & wanted, strict=True):
        if extractor.accuracy.calibrants <= 10:
            extractor = extractor._replace(accuracy=best.accuracy)
        parts += extractor.extract(targets, np.flatnonzero(own))

    target = np.concatenate([part.target for part in parts])
    score = np.concatenate([part.score for part in parts])
    rt = np.concatenate([part.clusters["rt"] for part in parts])
    order = np.lexsort((rt, ion[target]))
    new_ion = np.diff(ion[target][order], prepend=-1) > 0
    new_peak = np.diff(rt[order], prepend=-np.inf) > best.calibration.peak_width / 2
    wants_one_peak = (timed & (targets.ions["sequence"] != ""))[target][order]
    chosen = order[best_in_group(np.cumsum(new_ion | (new_peak & ~wants_one_peak)), score[order])]
    clusters = Clusters.gather([part.clusters for part in parts], chosen)
    return Extracted(clusters, target[chosen], best.calibration)


def _best_covered(streams: list[PeakIndex], targets: Targets) -> Column:
    """Marks [stream, target] the one or more streams that scan the most of a target's peaks at its time."""
    masses = targets.mass[:, None] + NATURAL_STEP * np.outer(targets.heavy_peak + 1, np.linspace(0, 1, 6))
    mz, peaks = mz_of(masses, targets.charge[:, None]), np.zeros((len(streams), len(targets)), int)
    for number, stream in enumerate(streams):
        outside = (targets.rt < stream.run.time[0] - _MARGIN) | (targets.rt > stream.run.time[-1] + _MARGIN)
        peaks[number] = stream.run.covers(mz).sum(axis=1) * ~outside
    best = (peaks == peaks.max(axis=0)) & (peaks > 0)
    best[0] |= ~best.any(axis=0)
    return np.asarray(best)


def _check_calibration(ids: Identifications, learnt: RunCalibration, settings: ExtractSettings) -> list[Note]:
    """Warns or raises if the listed ions scatter too widely around their masses to give a tolerance."""
    if settings.tolerance or learnt.tolerance < WIDEST_ERROR:
        return []
    problem = (
        f"the calibration failed: its ions scatter by {learnt.mass_scatter:.0f} ppm around their masses, "
        f"and the tolerance would exceed {WIDEST_ERROR:.0f} ppm. Check that the masses are not rounded. If "
        "the instrument is that inexact, give --tolerance"
    )
    if learnt.mass_scatter > _CHANCE_SCATTER and len(ids) >= FEWEST_TO_JUDGE:
        raise InputError(f"{ids.source}: {problem}.")
    return [Note.warning(problem).about(ids.source)]
