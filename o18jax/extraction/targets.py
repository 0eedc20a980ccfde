"""Extracts a cluster for each target: an ion of known mass and charge, usually with a time."""

from collections.abc import Callable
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
from o18jax.executor import even_blocks, in_threads
from o18jax.extraction import elution
from o18jax.extraction.accuracy import learn_accuracy
from o18jax.extraction.choosing import choose_peaks, fixed_windows
from o18jax.extraction.elution import ElutionPeaks
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.neighbours.joint import separate
from o18jax.extraction.windows import Accuracy, Chromatograms, read_chromatograms

Reader = Callable[[Column, Column], Table]  # gives columns at these ions and rows

WIDEST_ERROR = 60.0  # ppm
_SAMPLE = 800
_CELLS = 120_000  # ions times spectra that are worked on at once
_SEARCH_WIDTHS = 4.5  # how far an apex is looked for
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

    def _with_accuracy(self, targets: Table) -> "Extractor":
        sample, sites = self._sample(targets)
        first, rows = self._windows(sample, max(round(_FIRST_WIDTH / 2 / self.interval), 2))
        accuracy, agreeing = learn_accuracy(
            self.index, sample, sites, first, rows, max(WIDEST_ERROR, self.settings.tolerance or 0)
        )
        return replace(
            self,
            accuracy=accuracy._replace(tolerance=self.settings.tolerance or accuracy.tolerance),
            agreeing=agreeing,
        )

    def calibrated(self, targets: Table) -> "Extractor":
        learnt = replace(self._with_accuracy(targets), width=max(_FIRST_WIDTH / self.interval, 3))
        sample, sites = self._sample(targets)
        for _ in range(2):
            first, rows = learnt._windows(sample, round(2 * _SEARCH_WIDTHS * learnt.width))
            some = slice(0, None, -(-len(first) * rows // (_CELLS // 2)) or 1)
            xics = read_chromatograms(
                self.index, take_rows(sample, some), sites, first[some], rows, learnt.accuracy, main_only=True
            )
            limit = self._limits(xics)
            smooth = elution.both_channels(
                xics.main_peaks(xics.height), xics.envelope, limit, learnt.width / 2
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

    def extract(self, targets: Table) -> list[Clusters]:
        """In parts, in any order. They keep the targets' columns, and add a `score` to choose by."""
        jobs = []
        reach, groups = round(_SEARCH_WIDTHS * self.width), site_groups(targets, self.settings.labelling)
        for sites, group in groups:
            # In order of time, a block's ions search the same few spectra, which stay in the cache.
            by_time = group[np.argsort(targets["rt"][group], kind="stable")]
            timed = np.isfinite(targets["rt"][by_time])
            for members, rows in ((by_time[timed], 2 * reach + 1), (by_time[~timed], len(self.index.run))):
                blocks = even_blocks(len(members), max(_CELLS // rows, 1)) if len(members) else []
                jobs += [(members[block], sites) for block in blocks]

        def work(job: tuple[Column, Sites]) -> Clusters:
            return self._extract_block(take_rows(targets, job[0]), job[1], reach)

        return in_threads(work, jobs or [(groups[0].rows, groups[0].sites)])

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
        run, centre = self.index.run, None if np.isnan(targets["rt"]).any() else reach
        first, rows = self._windows(targets, reach)
        # The joint fit reads the spectra for itself, so all that it needs is where the ion elutes.
        xics = read_chromatograms(
            self.index, targets, sites, first, rows, self.accuracy, main_only=self.settings.neighbours
        )
        if self.settings.peak_detection:
            peaks, score = choose_peaks(run, xics, centre, self.width, self.accuracy.tolerance)
        else:
            main = xics.main_peaks(xics.height)
            smooth = elution.both_channels(main, xics.envelope, self._limits(xics), self.width)
            peaks = fixed_windows(smooth, centre, self.width)
            score = peaks.height
        read = self._with_neighbours if self.settings.neighbours else self._alone
        ions, peaks, spectra = read(take_rows(targets, peaks.ion) | {"score": score}, xics, peaks)
        ions["rt"] = run.time.take(xics.first[peaks.ion] + peaks.apex, mode="clip")

        around = self._around(xics, peaks, spectra)
        # A target with no elution peak still gets its row.
        every = np.arange(row_count(targets))
        missing = take_rows(targets | {"score": np.zeros(len(every))}, np.setdiff1d(every, peaks.ion))
        none, label = Ragged.empty(row_count(missing)), self.settings.label
        parts = [Clusters(ions, spectra, around, label=label), Clusters(missing, none, none, label=label)]
        return Clusters.concatenate(parts) if row_count(missing) else parts[0]

    def _alone(
        self, ions: Table, xics: Chromatograms, peaks: ElutionPeaks
    ) -> tuple[Table, ElutionPeaks, Ragged]:
        error = (xics.error / np.where(xics.height > 0, xics.height, np.nan)).astype(np.float32)
        columns = {"height": xics.height, "limit": self._limits(xics), "mz_error": error}
        if self.settings.boundaries:
            peaks = elution.within_boundaries(xics.height, columns["limit"], peaks)
        return (
            ions,
            peaks,
            self._between(_reader(columns), xics.height.shape[1], peaks, xics.first[peaks.ion]),
        )

    def _with_neighbours(
        self, ions: Table, xics: Chromatograms, peaks: ElutionPeaks
    ) -> tuple[Table, ElutionPeaks, Ragged]:
        """The joint fit settles each peak's rows again, and drops one that was only neighbours."""
        envelope = xics.envelope._replace(pattern=xics.envelope.pattern[peaks.ion])
        first, detect = xics.first[peaks.ion], self.settings.peak_detection
        middle = first + (peaks.apex if detect else (peaks.start + peaks.stop) // 2)
        found = separate(self.index, ions, envelope, middle, self.accuracy, self.width, self.settings.device)
        if detect:
            used = elution.around_apex(found.elution, found.rungs.limit)
        else:
            used = fixed_windows(found.elution, found.elution.shape[1] // 2, self.width)
        later = (found.first - first)[used.ion]
        peaks = ElutionPeaks(
            peaks.ion[used.ion], used.start + later, used.stop + later, used.apex + later, used.height
        )
        ions = take_rows(ions | {"merge_distance": found.rungs.merge_distance}, used.ion)
        return ions, peaks, self._between(found.columns, found.elution.shape[1], used, found.first[used.ion])

    def _around(self, xics: Chromatograms, peaks: ElutionPeaks, spectra: Ragged) -> Ragged:
        """The tallest light and heavy peak over a little more time than was used, for plots."""
        first, tallest = xics.first[peaks.ion], xics.envelope.tallest[peaks.ion]
        owner, rows = spectra.owners, xics.height.shape[1]
        row = np.searchsorted(self.index.run.time, spectra.rows["time"]) - first[owner]
        used, traces = np.flatnonzero((row >= 0) & (row < rows)), {}
        for channel, name in enumerate(("light", "heavy")):
            peak = tallest + channel * xics.envelope.sites.shift
            traces[name] = xics.height[peaks.ion, :, xics.main[channel, 0, peaks.ion]].astype(np.float32)
            # The joint fit also has the centroids that a neighbour pulled out of the window.
            traces[name][owner[used], row[used]] = spectra.rows["height"][used, peak[owner[used]]]
        margin, own = round(self.width) + 1, np.arange(len(first))
        wider = peaks._replace(ion=own, start=peaks.start - margin, stop=peaks.stop + margin)
        return self._between(_reader(traces), rows, wider, first)

    def _between(self, read: Reader, rows: int, peaks: ElutionPeaks, first: Column) -> Ragged:
        """The peaks' rows, of so many that each ion has, as far as the run has spectra for them."""
        run = self.index.run
        start = np.maximum(peaks.start, np.maximum(-first, 0))
        counts = np.maximum(np.minimum(peaks.stop, np.minimum(len(run) - first, rows)) - start, 0)
        ion, row = np.repeat(peaks.ion, counts), expand_ranges(start, counts)
        return Ragged(
            offsets_from(counts), {"time": run.time[np.repeat(first, counts) + row]} | read(ion, row)
        )


def _reader(columns: Table) -> Reader:
    """Of columns [ion, row, ...]."""
    return lambda ion, row: {name: elution.at_rows(values, ion, row) for name, values in columns.items()}
