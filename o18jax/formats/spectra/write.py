"""Writes a run of centroids as mzML."""

from pathlib import Path
from typing import Any

import numpy as np
import pyopenms

from o18jax.data.run import Run


def write_mzml(path: Path, run: Run) -> None:
    experiment = pyopenms.MSExperiment()
    for number in range(len(run)):
        spectrum, peaks = pyopenms.MSSpectrum(), run.peaks.group(number)
        spectrum.set_peaks((peaks["mz"], peaks["height"]))
        spectrum.setMSLevel(1)
        spectrum.setNativeID(f"scan={number + 1}")
        spectrum.setType(pyopenms.SpectrumSettings.SpectrumType.CENTROID)
        if np.isfinite(run.time[number]):
            spectrum.setRT(run.time[number])
        if run.voltage[number]:
            spectrum.setDriftTime(run.voltage[number])
            spectrum.setDriftTimeUnit(pyopenms.DriftTimeUnit.FAIMS_COMPENSATION_VOLTAGE)
            scans = pyopenms.AcquisitionInfo()  # without a scan of its own, the voltage is not written
            scans.push_back(pyopenms.Acquisition())
            spectrum.setAcquisitionInfo(scans)
        experiment.addSpectrum(spectrum)
    # Python does the writing, since pyopenms does not notice a full disk.
    path.write_text(_as_mzml(experiment), encoding="latin-1")


def _as_mzml(experiment: Any) -> str:
    if hasattr(pyopenms, "ThermoRawFile"):
        return str(pyopenms.MzMLFile().storeBuffer(experiment))
    older: Any = pyopenms  # before 3.6, it fills a string of its own
    older.MzMLFile().storeBuffer(buffer := older.String(), experiment)
    return str(buffer.toString())
