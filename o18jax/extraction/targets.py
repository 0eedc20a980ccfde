"""Extracts a cluster for each target: an ion of known mass and charge, usually with a time."""

from dataclasses import dataclass, replace

import numpy as np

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
from o18jax.extraction.windows import Accuracy, Chromatograms, read_chromatograms

_WIDEST_ERROR = 60.0  # ppm
_SAMPLE = 800
_CELLS = 60_000  # ions times spectra that are worked on at once
_SEARCH_WIDTHS, _KEPT_WIDTHS = 4.5, 2.5  # how far an apex is looked for, and how far from it spectra are used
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
        spectrum = xics.first[:, None] + np.arange(xics.height.shape[1])
        return np.asarray(self.index.run.limits.take(spectrum, mode="clip"))

    def _extract_block(self, targets: Table, sites: Sites, reach: int) -> Clusters:
        run, timed = self.index.run, not np.isnan(targets["rt"]).any()
        xics = read_chromatograms(self.index, targets, sites, *self._windows(targets, reach), self.accuracy)
        limit = self._limits(xics)
        light, heavy = elution.channel_chromatograms(xics.height, xics.envelope, limit)
        peaks, score = self._choose_peaks(
            elution.smoothed(light + heavy, self.width), limit, reach if timed else None
        )
        if self.settings.boundaries:
            peaks = elution.within_boundaries(xics.height, limit, peaks)

        # A target with no elution peak still gets its row.
        missing = np.setdiff1d(np.arange(row_count(targets)), peaks.ion)
        peaks = ElutionPeaks(
            *(np.concatenate([a, b]) for a, b in zip(peaks, (missing, *[0 * missing] * 4), strict=True))
        )
        ions, first = take_rows(targets, peaks.ion), xics.first[peaks.ion]
        ions["rt"] = np.where(peaks.height > 0, run.time.take(first + peaks.apex, mode="clip"), ions["rt"])
        ions["score"] = np.pad(score, (0, len(missing)))

        def rows_between(start: Column, stop: Column) -> tuple[Column, Column, Column, Column]:
            start = np.maximum(start, np.maximum(-first, 0))
            stop = np.minimum(stop, np.minimum(len(run) - first, limit.shape[1]))
            counts = np.maximum(stop - start, 0) * (peaks.height > 0)
            ion, row = np.repeat(peaks.ion, counts), expand_ranges(start, counts)
            return offsets_from(counts), ion, row, run.time[xics.first[ion] + row]

        offsets, ion, row, time = rows_between(peaks.start, peaks.stop)
        height, error = (elution.at_rows(values, ion, row) for values in (xics.height, xics.error))
        error = (error / np.where(height > 0, height, np.nan)).astype(np.float32)
        spectra = Ragged(
            offsets, {"height": height, "time": time, "limit": limit[ion, row], "mz_error": error}
        )
        margin = round(self.width) + 1
        offsets, ion, row, time = rows_between(peaks.start - margin, peaks.stop + margin)
        tallest = xics.envelope.tallest[ion]
        cell = np.ravel_multi_index((ion, row, tallest), xics.height.shape)
        around = {
            "time": time,
            "light": xics.height.take(cell),
            "heavy": xics.height.take(cell + sites.shift),
        }
        return Clusters(
            ions,
            spectra,
            Ragged(offsets, {name: values.astype(np.float32) for name, values in around.items()}),
            label=self.settings.label,
        )

    def _choose_peaks(self, smooth: Column, limit: Column, centre: int | None) -> tuple[ElutionPeaks, Column]:
        """The peak at each target's time, or without a time every peak that stands clear of the noise."""
        if not self.settings.peak_detection:
            ion, reach = np.arange(len(smooth)), round(1.5 * self.width)
            middle = smooth.argmax(axis=1) if centre is None else np.full(len(ion), centre)
            start, stop = np.maximum(middle - reach, 0), np.minimum(middle + reach + 1, smooth.shape[1])
            row = np.arange(smooth.shape[1])
            apex = (smooth * (row >= start[:, None]) * (row < stop[:, None])).argmax(axis=1)
            peaks = ElutionPeaks(ion, start, stop, apex, smooth[ion, apex]).take(
                (apex >= start) & (smooth[ion, apex] > 0)
            )
            return peaks, peaks.height
        peaks, kept = elution.detect_peaks(smooth, limit, self.width), round(_KEPT_WIDTHS * self.width)
        if centre is None:
            chosen, score = np.flatnonzero(peaks.height > 2 * limit[peaks.ion, peaks.apex]), peaks.height
        else:
            outside = np.maximum(np.maximum(peaks.start - centre, centre + 1 - peaks.stop), 0) / self.width
            score = peaks.height * np.exp(-8 * outside - np.abs(peaks.apex - centre) / self.width / 2)
            chosen = best_in_group(peaks.ion, score)
            chosen = chosen[outside[chosen] < 1.5]
        peaks = peaks._replace(
            start=np.maximum(peaks.start, peaks.apex - kept),
            stop=np.minimum(peaks.stop, peaks.apex + kept + 1),
        )
        return peaks.take(chosen), score[chosen]
