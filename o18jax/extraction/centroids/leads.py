"""Reads channels that elute at different times as if they eluted together.

Deuterium makes a form elute earlier. Each peak's chromatogram is moved by its own *lead*, so that one elution
profile serves all channels. Times then refer to the middle between the lightest and the heaviest channel.
"""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column


class Leads(NamedTuple):
    spectra: Column  # [ion, peak]: how many spectra earlier than the ion's time each peak elutes
    ceiling: float = np.inf  # a clipped height is a bound, and so is never interpolated

    @property
    def margin(self) -> int:
        """The number of further spectra that must be read on either side."""
        return int(np.abs(self.spectra).max(initial=0)) + 1

    def aligned(self, height: Column, mz_error: Column, spray: Column) -> tuple[Column, Column]:
        """The heights and m/z errors [ion, row, peak] without their leads, and without the `margin`.

        Between two spectra that both show a peak its height is interpolated, apart from the `spray`
        [ion, row]. Elsewhere the nearer spectrum is taken, so that a missing peak stays missing.
        """
        rows = np.arange(self.margin, height.shape[1] - self.margin)
        place = rows[:, None] - self.spectra[:, None]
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
