"""Calibrates one stream of a run, and extracts the clusters of its targets.

A stream is the spectra of one polarity, FAIMS voltage and set of scan windows.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.label import SiteGroup
from o18jax.chemistry.sites import Sites
from o18jax.data.clusters import Clusters
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Ragged, Table, best_in_group, expand_ranges, offsets_from, take_rows
from o18jax.engine.devices import block_size
from o18jax.executor import even_blocks, in_threads
from o18jax.extraction.centroids.chromatograms import Chromatograms, read_chromatograms
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.centroids.leads import Leads
from o18jax.extraction.centroids.mass_accuracy import Accuracy, learn_accuracy
from o18jax.extraction.lcms import deuterium, elution, pick_peaks
from o18jax.extraction.lcms.deuterium import IsotopeEffect
from o18jax.extraction.lcms.elution import ElutionPeaks
from o18jax.extraction.neighbours.joint import separate
from o18jax.extraction.provenance import RunCalibration
from o18jax.extraction.targets import Targets
from o18jax.models.instrument.learning import learn_ceiling, learn_noise
from o18jax.models.instrument.signal import USUAL_NOISE, Detector, Noise

WIDEST_ERROR = 60.0  # the largest mass error that calibration considers, in ppm
_MOST_CALIBRANTS = 800
_BLOCK_CELLS = 120_000  # ions times spectra that are worked on at once
_SEARCH_WIDTHS = 4.5  # how many peak widths from a target's time its apex is looked for
_FIRST_WIDTH = 10.0  # the width of an elution peak that calibration starts from, in seconds


class Picked(NamedTuple):
    """A cluster for each elution peak that was found, and an empty one for each target without a peak."""

    clusters: Clusters
    target: Column  # each cluster's row among the targets
    score: Column  # ranks the clusters of one ion; higher is better


class Extractor(NamedTuple):
    """One calibrated stream."""

    stream: PeakIndex
    settings: ExtractSettings
    accuracy: Accuracy
    detector: Detector
    width: float  # of an elution peak at half height, in spectra
    isotope_effect: IsotopeEffect | None = None  # None for a label without deuterium

    @property
    def calibration(self) -> RunCalibration:
        mass, seconds = self.accuracy, self.width * _interval(self.stream.run)
        lead = self.isotope_effect.mean * _interval(self.stream.run) if self.isotope_effect else np.nan
        return RunCalibration(
            mass.offset, mass.tolerance, mass.strong_sd, seconds, mass.calibrants, self.detector.ceiling, lead
        )

    def extract(self, targets: Targets, rows: Column) -> list[Picked]:
        """Extracts these rows of the targets, in one or more blocks of ions with equal sites."""
        reach, groups = round(_SEARCH_WIDTHS * self.width), targets.take(rows).site_groups()
        blocks, cells = [], block_size(_BLOCK_CELLS, self.settings.device)
        for sites, group in groups:
            # In order of time, a block's ions search the same few spectra, which stay in the cache.
            by_time = rows[group][np.argsort(targets.rt[rows[group]], kind="stable")]
            parts = even_blocks(len(by_time), max(cells // (2 * reach + 1), 1)) if len(by_time) else []
            blocks += [(by_time[part], sites) for part in parts]
        blocks = blocks or [(rows, groups[0].sites)]
        return in_threads(lambda block: self._extract_block(targets, *block, reach), blocks)

    def _extract_block(self, all_targets: Targets, members: Column, sites: Sites, reach: int) -> Picked:
        run, targets, joint = self.stream.run, all_targets.take(members), self.settings.neighbours
        first, rows = _search_range(run, targets, reach)
        envelope, effect = targets.envelope(sites), self.isotope_effect or IsotopeEffect()
        leads = _leads(run, envelope, first + rows // 2, effect.mean, self.width, self.detector.ceiling)
        # The joint fit reads the spectra for itself, so all that it needs is where the ion elutes.
        xics = read_chromatograms(
            self.stream, targets, envelope, first, rows, self.accuracy, main_only=joint, leads=leads
        )
        peaks = self._pick(xics, reach)
        ions, peaks, spectra = (self._with_neighbours if joint else self._alone)(targets, xics, peaks)
        ions["rt"] = run.time.take(first[peaks.ion] + peaks.apex, mode="clip")
        if self.detector.ceiling < np.inf:
            spectra.rows["ceiling"] = np.full(spectra.offsets[-1], self.detector.ceiling)
        clusters = Clusters(ions, spectra, self._plotted(xics, peaks, spectra), label=self.settings.label)
        missing = np.setdiff1d(np.arange(len(targets)), peaks.ion)
        if len(missing):
            none = Ragged.empty(len(missing))
            empty = Clusters(targets.take(missing).ions, none, none, label=self.settings.label)
            clusters = Clusters.concatenate([clusters, empty])
        return Picked(clusters, members[np.r_[peaks.ion, missing]], np.pad(peaks.height, (0, len(missing))))

    def _pick(self, xics: Chromatograms, centre: int) -> ElutionPeaks:
        """The elution peaks to extract. `centre` is the row of the targets' times."""
        if not self.settings.peak_detection:
            smooth = elution.smoothed_sum(xics, xics.main_peaks(xics.height), self.width)
            return pick_peaks.fixed_windows(smooth, centre, self.width)
        return pick_peaks.at_identification(xics, centre, self.width, self.accuracy.tolerance)

    def _alone(
        self, targets: Targets, xics: Chromatograms, peaks: ElutionPeaks
    ) -> tuple[Table, ElutionPeaks, Ragged]:
        """The ions, elution peaks and spectra of the clusters, read without fitting neighbours."""
        if self.settings.boundaries:
            peaks = elution.within_boundaries(xics, peaks)
        columns = {"height": xics.height, "limit": xics.detection_limit, "mz_error": xics.mz_error}
        return targets.take(peaks.ion).ions, peaks, self._cut_out(columns, peaks, xics.first)

    def _with_neighbours(
        self, targets: Targets, xics: Chromatograms, peaks: ElutionPeaks
    ) -> tuple[Table, ElutionPeaks, Ragged]:
        """The ions, elution peaks and spectra of the clusters, after the joint fit with their neighbours.

        The fit settles each elution peak's rows again, and drops a peak that consisted only of neighbours.
        """
        targets, first, detect = targets.take(peaks.ion), xics.first[peaks.ion], self.settings.peak_detection
        envelope = xics.envelope.take(peaks.ion)
        middle = first + (peaks.apex if detect else (peaks.start + peaks.stop) // 2)
        own = deuterium.own_leads(xics, peaks, self.isotope_effect or IsotopeEffect(), self.width)
        leads = _leads(self.stream.run, envelope, middle, own.mean, self.width, self.detector.ceiling)
        device = self.settings.device
        found = separate(
            self.stream, targets, envelope, middle, self.accuracy, self.detector, self.width, device, leads
        )
        if detect:
            used = elution.around_apex(found.elution, found.measured.detection_limit, self.detector.ceiling)
        else:
            used = pick_peaks.fixed_windows(found.elution, found.elution.shape[1] // 2, self.width)
        later, kept = (found.first - first)[used.ion], peaks.take(used.ion)
        peaks = kept._replace(start=used.start + later, stop=used.stop + later, apex=used.apex + later)
        learnt = {"merge_distance": found.measured.merge_distance}
        if leads:
            learnt["lead_error"] = deuterium.ratio_deviations(
                envelope, own, self.width, self.stream.run.spray
            )
        ions = take_rows(targets.ions | learnt, used.ion)
        times, ion, row = self._cells(used, found.first, found.elution.shape[1])
        return ions, peaks, Ragged(times.offsets, times.rows | found.columns(ion, row))

    def _plotted(self, xics: Chromatograms, peaks: ElutionPeaks, spectra: Ragged) -> Ragged:
        """The chromatogram of each channel's tallest peak for plots, a peak width beyond what is used."""
        first, tallest, owner = xics.first[peaks.ion], xics.envelope.tallest[peaks.ion], spectra.owners
        row = np.searchsorted(self.stream.run.time, spectra.rows["time"]) - first[owner]
        used, traces = np.flatnonzero((row >= 0) & (row < xics.height.shape[1])), {}
        for channel, name in enumerate(self.settings.labelling.channels):
            peak = tallest + xics.envelope.sites.starts[channel]
            traces[name] = xics.height[peaks.ion, :, xics.main[channel, 0, peaks.ion]].astype(np.float32)
            # The joint fit also has the centroids that a neighbour pulled out of the window.
            traces[name][owner[used], row[used]] = spectra.rows["height"][used, peak[owner[used]]]
        margin = round(self.width) + 1
        wider = peaks._replace(start=peaks.start - margin, stop=peaks.stop + margin)
        return self._cut_out(traces, wider._replace(ion=np.arange(len(first))), first)

    def _cut_out(self, columns: Table, peaks: ElutionPeaks, first: Column) -> Ragged:
        """Each elution peak's rows of the columns [ion, row, ...], with their `time`."""
        times, ion, row = self._cells(peaks, first, next(iter(columns.values())).shape[1])
        cut = {name: values[ion, row] for name, values in columns.items()}
        return Ragged(times.offsets, times.rows | cut)

    def _cells(self, peaks: ElutionPeaks, first: Column, rows: int) -> tuple[Ragged, Column, Column]:
        """The `time`, ion and row of each spectrum of the peaks. An ion has `rows` spectra from `first`."""
        run, first = self.stream.run, first[peaks.ion]
        start = np.maximum(peaks.start, np.maximum(-first, 0))
        counts = np.maximum(np.minimum(peaks.stop, np.minimum(len(run) - first, rows)) - start, 0)
        ion, row = np.repeat(peaks.ion, counts), expand_ranges(start, counts)
        return Ragged(offsets_from(counts), {"time": run.time[np.repeat(first, counts) + row]}), ion, row


def calibrate_stream(index: PeakIndex, calibrants: Targets, settings: ExtractSettings) -> Extractor:
    """Learns a stream's mass accuracy, peak width and detector from ions that it holds."""
    run, interval = index.run, _interval(index.run)
    groups = calibrants.site_groups()
    sample, sites = _sample(run, calibrants.take(groups[0].rows)), groups[0].sites
    first, rows = _search_range(run, sample, max(round(_FIRST_WIDTH / 2 / interval), 2))
    accuracy = learn_accuracy(index, sample, sites, first, rows, max(WIDEST_ERROR, settings.tolerance or 0))
    accuracy = accuracy._replace(tolerance=settings.tolerance or accuracy.tolerance)
    width, effect = max(_FIRST_WIDTH / interval, 3), IsotopeEffect()
    # The commonest ions may have no deuterium although others do, as with SILAC's R6 beside K4.
    deuterated = [group for group in groups if _has_deuterium(calibrants, group)]
    if has_deuterium := bool(deuterated):
        sample, sites = _sample(run, calibrants.take(deuterated[0].rows)), deuterated[0].sites
    for _ in range(2 + has_deuterium):  # channels that elute apart make the first widths too large
        first, rows = _search_range(run, sample, round(2 * _SEARCH_WIDTHS * width))
        some = slice(0, None, -(-len(first) * rows // (_BLOCK_CELLS // 2)) or 1)
        targets, first = sample.take(some), first[some]
        envelope = targets.envelope(sites)
        leads = _leads(run, envelope, first + rows // 2, effect.mean, width)
        xics = read_chromatograms(
            index, targets, envelope, first, rows, accuracy, main_only=True, leads=leads
        )
        smooth = elution.smoothed_sum(xics, xics.main_peaks(xics.height), width / 2)
        peaks = elution.detect_peaks(smooth, xics.detection_limit, width)
        peaks = peaks.take(best_in_group(peaks.ion, peaks.height))
        peaks = peaks.take(peaks.height > 4 * xics.detection_limit[peaks.ion, peaks.apex])
        effect = deuterium.learn_effect(xics, peaks, effect, width)
        if len(peaks.ion):
            width = float(np.clip(np.median(elution.widths_at_half_height(smooth, peaks)), 2, 200))
    detector = _learn_detector(run, xics, peaks.ion)
    return Extractor(index, settings, accuracy, detector, width, effect if has_deuterium else None)


def _has_deuterium(targets: Targets, group: SiteGroup) -> bool:
    """Whether a group's channels differ in deuterium, as an even sample of its ions shows."""
    some = group.rows[:: len(group.rows) // _MOST_CALIBRANTS + 1]
    return targets.take(some).envelope(group.sites).deuterium is not None


def _leads(
    run: Run,
    envelope: Envelope,
    middle: Column,
    per_atom: Column | float,
    width: float,
    ceiling: float = np.inf,
) -> Leads | None:
    spectra = deuterium.peak_leads(envelope, per_atom, width)
    return None if spectra is None else Leads(spectra, run.time / _interval(run), middle, ceiling)


def _learn_detector(run: Run, xics: Chromatograms, ions: Column) -> Detector:
    """The ceiling, and the noise that all pairs among these ions' main chromatograms show."""
    ceiling, main = learn_ceiling(run), np.concatenate(xics.main_peaks(xics.height)[:, :, ions])
    pairs = [np.stack(pair, axis=1) for pair in combinations(np.where(main < ceiling, main, np.nan), 2)]
    limits = np.tile(xics.detection_limit[ions], (len(pairs), 1))
    # The joint fit's profiles miss by about the usual noise, so less noise would only pass that off as
    # signal.
    noise = np.maximum(learn_noise(np.concatenate(pairs), limits), USUAL_NOISE)
    return Detector(Noise(*noise.tolist()), ceiling)


def _sample(run: Run, targets: Targets) -> Targets:
    """An even sample of the targets, whatever the list's order and repeats."""
    start, end = run.time[0] - _FIRST_WIDTH, run.time[-1] + _FIRST_WIDTH
    rows = np.flatnonzero((targets.rt >= start) & (targets.rt <= end))
    keys = np.array([targets.rt.round(), targets.charge, targets.mass.round(2)])
    rows = rows[np.lexsort(keys[:, rows])]
    rows = rows[np.diff(keys[:, rows], prepend=-np.inf).any(axis=0)]
    return targets.take(rows[:: -(-len(rows) // _MOST_CALIBRANTS) or 1])


def _search_range(run: Run, targets: Targets, reach: int) -> tuple[Column, int]:
    """The first spectrum to search for each target, and how many: `reach` on either side."""
    beyond = (targets.rt - np.clip(targets.rt, run.time[0], run.time[-1])) / _interval(run)
    nearest = np.round(np.interp(targets.rt, run.time, np.arange(len(run))) + beyond).astype(int)
    return nearest - reach, 2 * reach + 1


def _interval(run: Run) -> float:
    """The usual number of seconds between two spectra."""
    steps = np.diff(run.time)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
