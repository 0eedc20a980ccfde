"""Planted truths and small helpers. The chemistry here is written out, apart from the package's."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyopenms
from typer.testing import CliRunner

from o18jax.cli.commands import app

ROOT = Path(__file__).parents[1]
REFERENCE = Path(os.environ.get("O18JAX_TEST_DATA", ROOT.parent / "shared" / "data"))
PEPTIDE = "LVNELTEFAK"


def natural_pattern(sequence, peaks=10):
    formula = pyopenms.AASequence.fromString(sequence).getFormula()
    isotopes = formula.getIsotopeDistribution(pyopenms.CoarseIsotopePatternGenerator(40)).getContainer()
    return np.array([isotope.getIntensity() for isotope in isotopes], float)[:peaks]


def envelope(ratio, incorporation=0.9, sequence=PEPTIDE, peaks=10):
    """The heights of one unit of light peptide with its heavy partner."""
    pattern, site = natural_pattern(sequence, peaks), [1 - incorporation, 0, incorporation]
    return pattern + ratio * np.convolve(np.convolve(site, site), pattern)[:peaks]


def eluting(ratio, incorporation=0.9, spectra=10, noise=0.0, seed=0, size=1e6):
    """Heights [spectrum, peak] of PEPTIDE."""
    return over_elution(envelope(ratio, incorporation), spectra, noise, seed, size)


def over_elution(shape, spectra, noise, seed, size=1e6):
    """With counting noise that is `noise` at a height of `size`."""
    profile = np.exp(-(np.linspace(-1.8, 1.8, spectra) ** 2) / 2)
    mean = size * profile[:, None] * shape
    return np.maximum(np.random.default_rng(seed).normal(mean, noise * np.sqrt(size * mean)), 0)


def covered(found, truth):
    return np.mean((found["ratio_low"] <= truth) & (truth <= found["ratio_high"]))


def cli(*arguments, code=0):
    """Runs a command in this process. A traceback fails the test."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def python(*arguments, environment=None, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | (environment or {}), capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def read_tsv(path):
    return pd.read_csv(path, sep="\t")


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


def tree(folder):
    """The contents of all files below a folder, but for o18jax's own record."""
    paths = [path for path in folder.rglob("*") if path.is_file() and ".o18jax" not in path.parts]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
