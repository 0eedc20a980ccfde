"""Masses in daltons and natural isotope abundances (IUPAC 1997, as OpenMS has them)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

PROTON = 1.007276467
HYDROGEN = 1.007825032
WATER = 18.010564684
O18_STEP = 2.004246  # 18O less 16O
NATURAL_STEP = 1.0028  # the mean spacing of a peptide's natural peaks: 15N and 34S pull it below 1.00335

# Abundance by extra neutrons. Atoms of any other element only shift a peptide's mass.
ABUNDANCES = {
    "C": (0.9893, 0.0107),
    "H": (0.999885, 0.000115),
    "N": (0.99632, 0.00368),
    "O": (0.99757, 0.00038, 0.00205),
    "S": (0.9493, 0.0076, 0.0429, 0.0, 0.0002),
}
# The mass of each of those isotopes, less that of the element's lightest.
ISOTOPE_SHIFTS = {
    "C": (0.0, 1.0033548),
    "H": (0.0, 1.0062767),
    "N": (0.0, 0.9970349),
    "O": (0.0, 1.0042171, O18_STEP),
    "S": (0.0, 0.9993878, 1.9957959, 0.0, 3.9950099),
}
CARBON13 = ABUNDANCES["C"][1]
ELEMENTS = tuple(ABUNDANCES)
ELEMENT_MASSES = np.array([12.0, HYDROGEN, 14.003074005, 15.994914620, 31.972070730])


def mz_of(mass: ArrayLike, charge: ArrayLike) -> NDArray[np.float64]:
    """The m/z of a neutral mass. A negative charge stands for lost protons."""
    return np.asarray(np.divide(mass, np.abs(charge)) + np.sign(charge) * PROTON)


def mass_of(mz: ArrayLike, charge: ArrayLike) -> NDArray[np.float64]:
    return np.asarray((np.asarray(mz) - np.sign(charge) * PROTON) * np.abs(charge))
