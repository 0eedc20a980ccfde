"""Runs of one peptide, with whatever is planted around it."""

import numpy as np
import pyopenms

from o18jax.data.run import Run
from tests.support import PEPTIDE

TIME = np.arange(0.0, 600)
MZ = (pyopenms.AASequence.fromString(PEPTIDE).getMonoWeight() + np.arange(10) * 1.0023) / 2 + 1.007276


def profile(apex):
    return 1e6 * np.exp(-(((TIME - apex) / 4) ** 2) / 2)[:, None]


def run_of(heights, mz=MZ):
    """With a bed of noise peaks, which sets the limit, and in which peaks merge at about 25 ppm."""
    bed = np.repeat(np.linspace(1000, 1400, 25), 2) * np.tile([1, 1 + 30e-6], 25), np.full(50, 1000.0)
    spectra = zip(np.broadcast_to(mz, heights.shape), heights, strict=True)
    return Run.from_spectra(
        "run", [(np.r_[x[h > 1000], bed[0]], np.r_[h[h > 1000], bed[1]]) for x, h in spectra], TIME
    )
