import numpy as np
import pytest

from o18jax.data.run import Run
from o18jax.extraction.centroids.index import PeakIndex, Window


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(lambda random: random.uniform(300, 1500, random.integers(0, 400)), id="usual"),
        pytest.param(lambda random: np.r_[random.uniform(500, 510, 100), 9e4], id="a stray peak"),
        pytest.param(lambda _: np.array([505.0]), id="one m/z"),
        pytest.param(lambda _: np.zeros(0), id="empty"),
    ],
)
def test_it_finds_what_a_search_of_every_peak_does(draw):
    random = np.random.default_rng(0)
    spectra = [np.sort(draw(random)) for _ in range(100)]
    run = Run.from_spectra("", [(mz, random.random(len(mz))) for mz in spectra], np.arange(100.0))
    mz, height, spectrum = run.peaks.rows["mz"], run.peaks.rows["height"], run.peaks.owners
    # Some windows lie outside the run, some are empty, and some begin and end exactly on a peak.
    low = np.r_[random.uniform(100, 2000, 200), random.uniform(495, 510, 50), mz[:50]]
    high = low + random.choice([0, 0.01, 5], len(low))
    first = random.integers(-40, 110, len(low))
    stop = first + random.integers(0, 90, len(low))

    inside = (mz >= low[:, None]) & (mz <= high[:, None])
    window, peak = np.nonzero(inside & (spectrum >= first[:, None]) & (spectrum < stop[:, None]))
    assert len(peak) or not len(mz)
    assert sorted(zip(*PeakIndex(run).find(Window(low, high, first, stop)), strict=True)) == sorted(
        zip(window, spectrum[peak], mz[peak], height[peak], strict=True)
    )
