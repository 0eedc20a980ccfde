"""Writes a run of centroids as mzML."""

from pathlib import Path

import numpy as np

from o18jax.data.run import Run


def write_mzml(path: Path, run: Run) -> None:
    import pyopenms

    experiment = pyopenms.MSExperiment()
    for number in range(len(run)):
        spectrum, peaks = pyopenms.MSSpectrum(), run.peaks.group(number)
        spectrum.set_peaks((peaks["mz"], peaks["height"]))
        spectrum.setMSLevel(1)
        spectrum.setNativeID(f"scan={number + 1}")
        spectrum.setType(pyopenms.SpectrumSettings.SpectrumType.CENTROID)
        if np.isfinite(run.time[number]):
            spectrum.setRT(run.time[number])
        experiment.addSpectrum(spectrum)
    # Python does the writing, since pyopenms does not notice a full disk.
    path.write_text(pyopenms.MzMLFile().storeBuffer(experiment), encoding="latin-1")
