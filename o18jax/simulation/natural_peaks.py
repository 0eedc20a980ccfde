"""The natural isotope peaks of simulated molecules."""

import numpy as np

from o18jax.chemistry.elements import CARBON13, ELEMENTS
from o18jax.chemistry.isotopes import exact_pattern, exact_shifts, with_extra_neutrons
from o18jax.data.tables import Column


def natural_pattern(formula: Column, peaks: int, carbon13: float) -> Column:
    """The patterns [ion, peak] of these formulas, in an organism with this share of 13C."""
    return with_extra_neutrons(exact_pattern(formula, peaks), (carbon13 - CARBON13) * formula[:, 0])


def sulphur_parts(formula: Column, peaks: int) -> tuple[Column, Column]:
    """The mass above the monoisotopic one, and the share of its peak, of two parts [ion, part, peak].

    The molecules with a heavy sulphur are the second part, since a high resolution tells them apart.
    """
    is_sulphur = np.array(ELEMENTS) == "S"
    whole, others = exact_pattern(formula, peaks), exact_pattern(formula * ~is_sulphur, peaks)
    mean, of_plain = exact_shifts(formula, whole), exact_shifts(formula * ~is_sulphur, others)
    plain = (others * exact_pattern(formula * is_sulphur, 1) / whole).clip(0, 1)  # the share with only 32S
    of_rest = of_plain + (mean - of_plain) / np.maximum(1 - plain, 1e-6)
    return np.stack([of_plain, of_rest], axis=1), np.stack([plain, 1 - plain], axis=1)
