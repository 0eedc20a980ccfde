"""The clusters of one LC-MS run, from its identifications, by discovery, or both."""

from dataclasses import replace
from itertools import chain

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.data.clusters import Clusters, is_ambiguous, is_clipped
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table, best_in_group
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.discovery.search import discover_in_run
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.lcms.candidates import NEVER, with_candidate_times
from o18jax.extraction.lcms.extractor import WIDEST_ERROR, calibrate_stream
from o18jax.extraction.lists.check_list import FEWEST_TO_JUDGE
from o18jax.extraction.lists.locate_matches import locate_matches
from o18jax.extraction.lists.trial import Tolerances
from o18jax.extraction.provenance import Extracted, RunCalibration, clusters_of_run
from o18jax.extraction.shared_peaks import SAME_PEAK, with_shared_peaks
from o18jax.extraction.targets import Targets, as_targets
from o18jax.models.instrument.mass_error import without_jumps
from o18jax.progress import announce

_CHANCE_SCATTER = WIDEST_ERROR / 7  # ppm; no instrument that resolves isotopes is as inexact on strong peaks
_APART_IF_NAMED = 1.5  # peak widths; nearer to its apex, a second match is of the same peak's flank
_LEAST_SURE = 0.25  # of the targets; if fewer have just one candidate peak, all of them calibrate the run
_MARGIN = 10.0  # seconds by which a target may lie beyond the ends of a stream


def extract_run(run: Run, ids: Identifications | None, settings: ExtractSettings) -> Clusters:
    """The identified ions' clusters. Without `ids`, or with `settings.discover`, ions are discovered."""
    streams, on_jumps = indexed_streams(run)
    notes = [*run.notes, *on_jumps]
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
        voltages, on_voltages = _voltages(ids, run)
        targets = with_candidate_times(searched, targets.with_columns(rt=times, **voltages), tolerances)
        is_sure = ~is_ambiguous(targets.ions)
        calibrants = targets.take(is_sure) if is_sure.sum() > _LEAST_SURE * len(targets) else targets
        clusters, target, calibration = extract_targets(searched, targets, calibrants, settings)
        apexes = np.where(clusters["rt"] == NEVER, np.nan, clusters["rt"])
        clusters = replace(clusters, ions=clusters.ions | {"rt": apexes})
        parts.append(Extracted(with_shared_peaks(clusters, calibration), target, calibration))
        notes += on_sites + on_times + on_voltages + _check_calibration(ids, calibration, settings)
        notes += [note.about(ids.source) for note in _on_ambiguity(parts[0].clusters)]
    if ids is None or settings.discover:
        if reason := settings.labelling.why_not_mass_alone():
            raise InputError(f"the label {settings.label} needs identifications, since {reason}. Give --ids.")
        announce(f"Discovering ions in {run.name}")
        targets, discovery, width = discover_in_run([stream.run for stream in streams], settings)
        if parts:
            others = unidentified(targets.ions, parts[0].clusters.ions, targets.label, width)
            targets = Targets(others, targets.label)
        announce(f"Extracting {run.name}")
        for sign in np.unique(run.polarity):
            own = targets.take(targets.charge * sign > 0)
            parts.append(extract_targets(of_polarity(streams, sign), own, own, settings))
    notes += [note.about(run.name) for note in _on_ceiling(parts)]
    return clusters_of_run(parts, run.name, len(run), notes, discovery)


def indexed_streams(run: Run) -> tuple[list[PeakIndex], list[Note]]:
    """The run's streams without any jumps of their mass error, and notes on those."""
    streams, notes = zip(*map(without_jumps, run.streams()), strict=True)
    return list(map(PeakIndex, streams)), list(dict.fromkeys(chain(*notes)))


def _voltages(ids: Identifications, run: Run) -> tuple[Table, list[Note]]:
    """The column `voltage` for a FAIMS run: that of each match's scan, or else the list's, or NaN."""
    if not run.voltage.any():
        return {}, []
    of_scan = np.array([run.scan_voltages.get(scan, np.nan) for scan in ids["scan"].tolist()])
    voltage = np.where(np.isnan(of_scan), ids.table.get("voltage", np.nan), of_scan)
    is_scanned, notes = np.isin(voltage, run.voltage), []
    if count := (np.isfinite(voltage) & ~is_scanned).sum():
        scanned = ", ".join(f"{value:g}" for value in np.unique(run.voltage))
        problem = f"{count:,} matches name a voltage other than the run's ({scanned}), so all are searched"
        notes.append(Note.warning(problem).about(ids.source))
    return {"voltage": np.where(is_scanned, voltage, np.nan)}, notes


def of_polarity(streams: list[PeakIndex], sign: int) -> list[PeakIndex]:
    return [stream for stream in streams if stream.run.polarity[0] == sign]


def extract_targets(
    streams: list[PeakIndex], targets: Targets, calibrants: Targets, settings: ExtractSettings
) -> Extracted:
    """Calibrates the streams on the calibrants, and extracts a cluster for each of an ion's elution peaks."""
    covered, training = _best_covered(streams, targets), _best_covered(streams, calibrants)
    used = [number for number, own in enumerate(covered) if own.any()] or [0]
    extractors = [calibrate_stream(streams[n], calibrants.take(training[n]), settings) for n in used]
    best = max(extractors, key=lambda extractor: extractor.accuracy.calibrants)

    parts = []
    for extractor, own in zip(extractors, covered[used], strict=True):
        if extractor.accuracy.calibrants <= 10:
            extractor = extractor._replace(accuracy=best.accuracy)
        parts += extractor.extract(targets, np.flatnonzero(own))

    target = np.concatenate([part.target for part in parts])
    score = np.concatenate([part.score for part in parts])
    times = np.concatenate([_times(part.clusters) for part in parts])
    found = best_in_group(target, score)  # of the streams in which a target was looked for
    is_named = targets.ions["sequence"] != ""
    apart = best.calibration.peak_width * np.where(is_named, _APART_IF_NAMED, SAME_PEAK)
    peak = _elution_peaks(targets.ion_numbers()[target[found]], times[found], apart[target[found]])
    chosen = found[peak >= 0][best_in_group(peak[peak >= 0], score[found][peak >= 0])]
    clusters = Clusters.gather([part.clusters for part in parts], chosen)
    return Extracted(clusters, target[chosen], best.calibration)


def _times(clusters: Clusters) -> Column:
    """The times [cluster, 3] of each cluster's first spectrum, apex and last spectrum, or else NaN."""
    time = clusters.spectra.rows.get("time", np.zeros(0))
    first, last = (clusters.spectra.reduce(end, time, np.nan) for end in (np.minimum, np.maximum))
    return np.column_stack([first, np.where(np.isnan(first), np.nan, clusters["rt"]), last])


def _elution_peaks(ion: Column, times: Column, apart: Column) -> Column:
    """Numbers the distinct elution peaks of the ions, in the order of ion and time.

    Two clusters are one peak unless their apexes are `apart`, and each lies outside the other's spectra. An
    empty cluster gets -1, unless its ion has no other.
    """
    order = np.lexsort((times[:, 1], ion))
    (first, apex, last), new_ion = times[order].T, np.diff(ion[order], prepend=-1) > 0
    earlier_apex, earlier_last = np.roll(apex, 1), np.roll(last, 1)
    new_peak = (apex - earlier_apex > apart[order]) & (apex > earlier_last) & (first > earlier_apex)
    peak = np.empty(len(ion), int)
    peak[order] = np.cumsum(new_ion | new_peak)
    is_empty = np.isnan(times[:, 1])
    return np.where(is_empty & np.isin(ion, ion[~is_empty]), -1, peak)


def _best_covered(streams: list[PeakIndex], targets: Targets) -> Column:
    """Marks [stream, target] the streams that scan the most of a target's peaks at its time and voltage."""
    masses = targets.mass[:, None] + np.outer(
        targets.channel_masses[:, -1] + NATURAL_STEP, np.linspace(0, 1, 6)
    )
    mz, peaks = mz_of(masses, targets.charge[:, None]), np.zeros((len(streams), len(targets)), int)
    for number, stream in enumerate(streams):
        outside = (targets.rt < stream.run.time[0] - _MARGIN) | (targets.rt > stream.run.time[-1] + _MARGIN)
        other_voltage = np.abs(targets.ions.get("voltage", np.nan) - stream.run.voltage[0]) > 0
        peaks[number] = stream.run.covers(mz).sum(axis=1) * ~(outside | other_voltage)
    best = (peaks == peaks.max(axis=0)) & (peaks > 0)
    best[0] |= ~best.any(axis=0)
    return np.asarray(best)


def _on_ambiguity(clusters: Clusters) -> list[Note]:
    """Notes on the ions that have several candidate peaks, and on the peaks that have several names."""
    notes, several = [], is_ambiguous(clusters.ions)
    if count := len(set(zip(clusters["mass"][several], clusters["charge"][several], strict=True))):
        problem = f"{count:,} ions without a time fit several elution peaks, so they are imprecise and count"
        notes.append(Note.warning(f"{problem} for no protein. Add their times or scan numbers to the list"))
    if count := (clusters["same_peak"] != "").sum():
        notes.append(
            Note(f"{count:,} ions share their elution peak with another sequence, and it counts once")
        )
    return notes


def _on_ceiling(parts: list[Extracted]) -> list[Note]:
    spectra = [part.clusters.spectra for part in parts if "ceiling" in part.clusters.spectra.rows]
    if not (
        count := sum((own.reduce(np.add, is_clipped(own.rows).sum(axis=1)) > 0).sum() for own in spectra)
    ):
        return []
    ceiling = min(np.nanmin(own.rows["ceiling"], initial=np.inf) for own in spectra)
    problem = f"the detector clips at a height of {ceiling:,.0f}, which {count:,} ions reach"
    return [Note.warning(f"{problem}. Their ratios rest on the heights below it")]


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
