"""Reads channels that elute at different times as if they eluted together.

Deuterium makes a form elute earlier. Each peak's chromatogram is moved by its own *lead*, so that one elution
profile serves all channels. Times then refer to the middle between the lightest and the heaviest channel.
"""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column

_DENSEST = 3  # the most spectra in one usual interval for which the margin allows
_FAR = 1_000_000  # spectra


class Leads(NamedTuple):
    spectra: Column  # [ion, peak]: how much each peak precedes the ion's time, in usual scan intervals
    # Each spectrum's time in such intervals. Where more fragment spectra are taken, the gaps are longer.
    clock: Column
    middle: Column  # [ion]: the spectrum in the middle of those that are read, or the later of two
    ceiling: float = np.inf  # a clipped height is a bound, and so is never interpolated

    @property
    def margin(self) -> int:
        """The number of further spectra that must be read on either side."""
        longest = float(np.abs(self.spectra).max(initial=0))
        densest = (np.searchsorted(self.clock, self.clock + longest) - np.arange(len(self.clock))).max()
        return int(np.clip(densest, np.ceil(longest), _DENSEST * longest + 1)) + 1

    def aligned(self, height: Column, mz_error: Column, spray: Column) -> tuple[Column, Column]:
        """The heights and m/z errors [ion, row, peak] without their leads, and without the `margin`.

        Between two spectra that both show a peak its height is interpolated, apart from the `spray`
        [ion, row]. Elsewhere the nearer spectrum is taken, so that a missing peak stays missing. A height
        from beyond the ends of the run is NaN.
        """
        count, margin = height.shape[1], self.margin
        rows, spectrum = np.arange(margin, count - margin), self._sources(count - 2 * margin)
        place = np.clip(spectrum - (self.middle - count // 2)[:, None, None], 0, count - 1.001)
        earlier, nearest = np.floor(place).astype(int), np.floor(place + 0.5).astype(int)

        def at(values: Column, row: Column) -> Column:
            return np.take_along_axis(values, row, axis=1)

        steady = height / spray[..., None]
        before, after = at(steady, earlier), at(steady, earlier + 1)
        is_clipped = np.fmax(at(height, earlier), at(height, earlier + 1)) >= self.ceiling
        between = np.where(
            before * after > 0, before + (place - earlier) * (after - before), at(steady, nearest)
        )
        moved = np.where(is_clipped, at(height, nearest), between * spray[:, rows, None])
        moved[~self._is_in_run(spectrum)] = np.nan
        return moved.astype(height.dtype), at(mz_error, nearest)

    def scanned(self, rows: int) -> Column:
        """Whether all peaks of each aligned row [ion, row] come from within the run."""
        return np.asarray(self._is_in_run(self._sources(rows)).all(axis=2))

    def _sources(self, rows: int) -> Column:
        """The spectrum [ion, row, peak], with a fraction, from which each of so many aligned rows is read."""
        # Beyond the ends of the run, spectra are taken to follow at the usual interval.
        spectrum = np.r_[-_FAR, : len(self.clock), len(self.clock) - 1 + _FAR]
        clock = np.r_[self.clock[0] - _FAR, self.clock, self.clock[-1] + _FAR]
        time = np.interp(self.middle[:, None] + np.arange(rows) - rows // 2, spectrum, clock)
        return np.asarray(np.interp(time[..., None] - self.spectra[:, None], clock, spectrum))

    def _is_in_run(self, spectrum: Column) -> Column:
        return np.asarray((spectrum >= -0.5) & (spectrum < len(self.clock) - 0.5))
