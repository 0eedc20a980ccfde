"""Extracts a cluster for each target: an ion of known mass and charge, usually with a time."""

from dataclasses import dataclass, replace

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.sites import Sites
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import site_groups
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import (
    Column,
    Ragged,
    Table,
    best_in_group,
    expand_ranges,
    offsets_from,
    row_count,
    take_rows,
)
from o18jax.engine.threads import in_threads
from o18jax.extraction import elution
from o18jax.extraction.accuracy import learn_accuracy
from o18jax.extraction.elution import ElutionPeaks
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.neighbours.joint import separate
from o18jax.extraction.windows import Accuracy, Chromatograms, read_chromatograms

_WIDEST_ERROR = 60.0  # ppm
_SAMPLE = 800
_CELLS = 60_000  # ions times spectra that are worked on at once
_SEARCH_WIDTHS, _KEPT_WIDTHS = 4.5, 2.5  # how far an apex is looked for, and how far from it spectra are used
_FURTHEST_WIDTHS = 1.5  # from an identification to the edge of its elution peak
_FIRST_WIDTH = 10.0  # seconds


@dataclass(frozen=True)
class Extractor:
    """For one stream of a run. `calibrated` learns the accuracy and the width."""

    index: PeakIndex
    settings: ExtractSettings
    accuracy: Accuracy = Accuracy()  # noqa: RUF009
    width: float = 5.0  # of an elution peak at half height, in spectra
    agreeing: int = 0  # ions that the accuracy rests on

    @property
    def interval(self) -> float:
        """Seconds between spectra."""
        steps = np.diff(self.index.run.time)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0

    def with_accuracy(self, targets: Table) -> "Extractor":
        sample, sites = self._sample(targets)
        first, rows = self._windows(sample, max(round(_FIRST_WIDTH / 2 / self.interval), 2))
        accuracy, agreeing = learn_accuracy(
            self.index, sample, sites, first, rows, max(_WIDEST_ERROR, self.settings.tolerance or 0)
        )
        return replace(
            self,
            accuracy=accuracy._replace(tolerance=self.settings.tolerance or accuracy.tolerance),
            agreeing=agreeing,
        )

    def calibrated(self, targets: Table) -> "Extractor":
        learnt = replace(self.with_accuracy(targets), width=max(_FIRST_WIDTH / self.interval, 3))
        sample, sites = self._sample(targets)
        for _ in range(2):
            first, rows = learnt._windows(sample, round(2 * _SEARCH_WIDTHS * learnt.width))
            some = slice(0, None, -(-len(first) * rows // _CELLS) or 1)
            xics = read_chromatograms(
                self.index, take_rows(sample, some), sites, first[some], rows, learnt.accuracy
            )
            limit = self._limits(xics)
            smooth = elution.smoothed(
                np.add(*elution.channel_chromatograms(xics.height, xics.envelope, limit)), learnt.width / 2
            )
            peaks = elution.detect_peaks(smooth, limit, learnt.width)
            peaks = peaks.take(best_in_group(peaks.ion, peaks.height))
            peaks = peaks.take(peaks.height > 4 * limit[peaks.ion, peaks.apex])
            if len(peaks.ion):
                learnt = replace(
                    learnt,
                    width=float(np.clip(np.median(elution.widths_at_half_height(smooth, peaks)), 2, 200)),
                )
        return learnt

    def extract(self, targets: Table) -> Clusters:
        """Adds the columns `target`, each cluster's row in the targets, and `score`, to choose by."""
        targets, jobs = targets | {"target": np.arange(row_count(targets))}, []
        reach, groups = round(_SEARCH_WIDTHS * self.width), site_groups(targets, self.settings.labelling)
        for sites, group in groups:
            # In order of time, a block's ions search the same few spectra, which stay in the cache.
            by_time = group[np.argsort(targets["rt"][group], kind="stable")]
            timed = np.isfinite(targets["rt"][by_time])
            for members, rows in ((by_time[timed], 2 * reach + 1), (by_time[~timed], len(self.index.run))):
                size = max(_CELLS // rows, 1)
                jobs += [(members[start : start + size], sites) for start in range(0, len(members), size)]

        def work(job: tuple[Column, Sites]) -> Clusters:
            return self._extract_block(take_rows(targets, job[0]), job[1], reach)

        return Clusters.concatenate(in_threads(work, jobs or [(groups[0].rows, groups[0].sites)]))

    def _sample(self, targets: Table) -> tuple[Table, Sites]:
        """Of the targets with the commonest sites. Evenly through the masses, so that neither the order of
        the list nor its repeats matter."""
        sites, group = site_groups(targets, self.settings.labelling)[0]
        targets, time = take_rows(targets, group), self.index.run.time
        timed = np.flatnonzero(
            (targets["rt"] >= time[0] - _FIRST_WIDTH) & (targets["rt"] <= time[-1] + _FIRST_WIDTH)
        )
        rows = (
            timed
            if len(timed) >= min(10, row_count(targets) / 2)
            else np.flatnonzero(np.isnan(targets["rt"]))
        )
        keys = np.array([np.nan_to_num(targets["rt"]).round(), targets["charge"], targets["mass"].round(2)])
        rows = rows[np.lexsort(keys[:, rows])]
        rows = rows[np.diff(keys[:, rows], prepend=-np.inf).any(axis=0)]
        return take_rows(targets, rows[:: -(-len(rows) // _SAMPLE) or 1]), sites

    def _windows(self, targets: Table, reach: int) -> tuple[Column, int]:
        time = self.index.run.time
        if np.isnan(targets["rt"]).any():
            return np.zeros(row_count(targets), int), len(time)
        beyond = (targets["rt"] - np.clip(targets["rt"], time[0], time[-1])) / self.interval
        return (np.interp(targets["rt"], time, np.arange(len(time))) + beyond).round().astype(
            int
        ) - reach, 2 * reach + 1

    def _limits(self, xics: Chromatograms) -> Column:
        return np.asarray(self.index.run.limits.take(xics.spectra, mode="clip"))

    def _extract_block(self, targets: Table, sites: Sites, reach: int) -> Clusters:
        run, timed = self.index.run, not np.isnan(targets["rt"]).any()
        xics = read_chromatograms(self.index, targets, sites, *self._windows(targets, reach), self.accuracy)
        limit = self._limits(xics)
        peaks, score = self._choose_peaks(xics, limit, reach if timed else None)
        ions = take_rows(targets, peaks.ion) | {"score": score}
        first, used = xics.first[peaks.ion], peaks
        if self.settings.neighbours:
            envelope = Envelope(sites, xics.envelope.pattern[peaks.ion])
            first, columns, smooth, ions["merge_distance"] = separate(
                self.index,
                ions,
                envelope,
                first + peaks.apex,
                self.accuracy,
                self.width,
                self.settings.device,
            )
            used = elution.around_apex(smooth, columns["limit"])
            if not self.settings.peak_detection:
                used = self._fixed_span(used.ion, smooth, np.full(len(used.ion), smooth.shape[1] // 2))
            ions, first = take_rows(ions, used.ion), first[used.ion]
            peaks = peaks.take(used.ion)
        else:
            error = (xics.error / np.where(xics.height > 0, xics.height, np.nan)).astype(np.float32)
            columns = {"height": xics.height, "limit": limit, "mz_error": error}
            if self.settings.boundaries:
                used = elution.within_boundaries(xics.height, limit, used)
        ions["rt"] = run.time.take(first + used.apex, mode="clip")
        spectra = self._between(columns, used.ion, first, used.start, used.stop)

        ion, tallest = np.arange(len(xics.first)), xics.envelope.tallest
        channels = {"light": tallest, "heavy": tallest + sites.shift}
        traces = {name: xics.height[ion, :, peak].astype(np.float32) for name, peak in channels.items()}
        later, margin = first - xics.first[peaks.ion], round(self.width) + 1
        around = self._between(
            traces, peaks.ion, xics.first[peaks.ion], used.start + later - margin, used.stop + later + margin
        )
        # A target with no elution peak still gets its row.
        missing = take_rows(targets | {"score": np.zeros(len(ion))}, np.setdiff1d(ion, peaks.ion))
        none = Ragged.empty(row_count(missing))
        label = self.settings.label
        parts = [Clusters(ions, spectra, around, label=label), Clusters(missing, none, none, label=label)]
        return Clusters.concatenate(parts)

    def _between(self, columns: Table, ion: Column, first: Column, start: Column, stop: Column) -> Ragged:
        """These rows of the columns [ion, row, ...], as far as the run has spectra for them."""
        run, rows = self.index.run, next(iter(columns.values())).shape[1]
        start = np.maximum(start, np.maximum(-first, 0))
        counts = np.maximum(np.minimum(stop, np.minimum(len(run) - first, rows)) - start, 0)
        ion, row = np.repeat(ion, counts), expand_ranges(start, counts)
        chosen = {name: elution.at_rows(values, ion, row) for name, values in columns.items()}
        return Ragged(offsets_from(counts), {"time": run.time[np.repeat(first, counts) + row]} | chosen)

    def _choose_peaks(
        self, xics: Chromatograms, limit: Column, centre: int | None
    ) -> tuple[ElutionPeaks, Column]:
        """The peak at each target's time, or without a time every peak that stands clear of the noise."""
        spray = self.index.run.spray.take(xics.spectra, mode="clip")
        # A centroid that lies to one side of its window is partly another ion's.
        aside = 3 * xics.error / (self.accuracy.tolerance * xics.height + 1e-30)
        light, heavy = elution.channel_chromatograms(
            xics.height / (spray[..., None] * (1 + aside**2)), xics.envelope, limit
        )
        smooth = elution.smoothed(light + heavy, self.width)
        if not self.settings.peak_detection:
            ion = np.arange(len(smooth))
            peaks = self._fixed_span(
                ion, smooth, smooth.argmax(axis=1) if centre is None else 0 * ion + centre
            )
            peaks = peaks.take((peaks.apex >= peaks.start) & (peaks.height > 0))
            return peaks, peaks.height
        peaks, kept = elution.detect_peaks(smooth, limit, self.width), round(_KEPT_WIDTHS * self.width)
        if centre is None:
            peaks = peaks.take(peaks.height > 2 * limit[peaks.ion, peaks.apex])
            score = peaks.height
        else:
            apex, score = elution.likeliest_apex(light, heavy, centre, self.width)
            peaks = peaks.take(best_in_group(peaks.ion, -peaks.distance_to(apex[peaks.ion])))
            peaks = peaks.take(peaks.distance_to(centre) < _FURTHEST_WIDTHS * self.width)
            peaks, score = (
                peaks._replace(apex=apex[peaks.ion].clip(peaks.start, peaks.stop - 1)),
                score[peaks.ion],
            )
        start, stop = (
            np.maximum(peaks.start, peaks.apex - kept),
            np.minimum(peaks.stop, peaks.apex + kept + 1),
        )
        return peaks._replace(start=start, stop=stop), score

    def _fixed_span(self, ion: Column, smooth: Column, middle: Column) -> ElutionPeaks:
        reach, row = round(1.5 * self.width), np.arange(smooth.shape[1])
        start, stop = np.maximum(middle - reach, 0), np.minimum(middle + reach + 1, smooth.shape[1])
        apex = (smooth[ion] * (row >= start[:, None]) * (row < stop[:, None])).argmax(axis=1)
        return ElutionPeaks(ion, start, stop, apex, smooth[ion, apex])
