"""The label: which oxygens exchange with the water, and how that shifts a peptide's pattern.

These functions use only arithmetic, so they serve NumPy on the host and JAX on the device alike.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import NATURAL_STEP

Value = TypeVar("Value", bound=Any)


class Label(NamedTuple):
    sites: int  # oxygens that can exchange
    step: float  # daltons that each 18O adds

    @property
    def shift(self) -> int:
        """How many peaks the fully labelled form lies above the light one."""
        return 2 * self.sites


class Water(NamedTuple):
    """Shares of the heavy oxygens in the labelling water. The rest is 16O."""

    o18: Any = 1.0
    o17: Any = 0.0


CARBOXYL = Label(sites=2, step=2.004246)
MAX_EXCHANGE = 20.0

# The C-terminal residues at which each enzyme exchanges the carboxyl oxygens.
ENZYMES = {
    "trypsin": "KR",
    "lys-c": "K",
    "arg-c": "R",
    "glu-c": "DE",
    "chymotrypsin": "FLMWY",
    "any": "ABCDEFGHIJKLMNOPQRSTUVWXYZ",
}


def convolve(first: Sequence[Value], second: Sequence[Value]) -> list[Value]:
    return [
        sum(first[i] * second[k - i] for i in range(len(first)) if 0 <= k - i < len(second))  # type: ignore[misc]
        for k in range(len(first) + len(second) - 1)
    ]


def shift_shares(reacted: Value, water: Water, label: Label = CARBOXYL) -> list[Value]:
    """Shares of the labelled sample's molecules that are heavier by 0, 1, 2... daltons.

    The sites are independent. One that never reacted is still 16O; one that did is a draw from the water.
    """
    o17, o18 = reacted * water.o17, reacted * water.o18
    site = [1 - o17 - o18, o17, o18]
    shares = site
    for _ in range(label.sites - 1):
        shares = convolve(shares, site)
    return shares


def peak_shifts(peaks: int, label: Label = CARBOXYL) -> NDArray[np.float64]:
    """Daltons above the light monoisotopic mass [18O atoms, peak].

    The forms that blend in one peak differ by a few millidaltons. Where a form cannot reach a peak, the
    entry is that of the heaviest form that can.
    """
    peak = np.arange(peaks)
    atoms = np.minimum(np.arange(label.sites + 1)[:, None], peak // 2)
    return np.asarray(atoms * label.step + (peak - 2 * atoms) * NATURAL_STEP)


def form_patterns(pattern: NDArray[np.float64], label: Label = CARBOXYL) -> NDArray[np.float64]:
    """Natural patterns [..., peak] as those of the forms with 0, 1, 2 atoms of 18O [..., form, peak]."""
    peaks = pattern.shape[-1]
    forms = np.zeros((*pattern.shape[:-1], label.sites + 1, peaks))
    for atoms in range(min(label.sites + 1, (peaks + 1) // 2)):
        forms[..., atoms, 2 * atoms :] = pattern[..., : peaks - 2 * atoms]
    return forms


def form_amounts(light: Value, heavy: Value, incorporation: Value) -> list[Value]:
    """Amounts of the forms with 0, 1, 2 atoms of 18O in a mixture of the two samples."""
    unlabelled, *labelled = shift_shares(incorporation, Water())[::2]
    return [light + heavy * unlabelled, *(heavy * share for share in labelled)]
