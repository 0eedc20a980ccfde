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
    spectra: (
        Column  # [ion, peak]: by how many usual intervals between spectra each peak precedes the ion's time
    )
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
        [ion, row]. Elsewhere the nearer spectrum is taken, so that a missing peak stays missing.
        """
        count, margin = height.shape[1], self.margin
        rows, first = np.arange(margin, count - margin), (self.middle - count // 2)[:, None, None]
        # Beyond the ends of the run, spectra are taken to follow at the usual interval.
        beyond = np.array([-_FAR, _FAR])
        spectrum = np.insert(
            np.arange(len(self.clock)), [0, len(self.clock)], beyond + [0, len(self.clock) - 1]
        )
        clock = np.insert(self.clock, [0, len(self.clock)], beyond + self.clock[[0, -1]])
        wanted = np.interp(first + rows[:, None], spectrum, clock) - self.spectra[:, None]
        place = np.clip(np.interp(wanted, clock, spectrum) - first, 0, count - 1.001)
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
        return moved.astype(height.dtype), at(mz_error, nearest)
