"""A peptide whose ions were identified in several elution peaks."""

import numpy as np

from o18jax.data.likelihood import NORMAL_DOF, RatioLikelihood
from o18jax.data.tables import text_column
from o18jax.summary.members import Members
from o18jax.summary.witnesses import with_peaks_summed


def summed(ratio, charge, status="ok", without=None):
    ratio, count = np.array(ratio), len(ratio)
    low, fraction, high = (value / (1 + value) for value in (ratio / 1.1, ratio, ratio * 1.1))
    texts = {"run": "run", "sequence": "PEPTIDEK", "same_peak": "", "status": status}
    table = {name: text_column([text] * count) for name, text in texts.items() if name != without}
    table |= {"charge": np.array(charge), "rt": 100.0 * np.arange(count), "spectra": np.ones(count, int)}
    table |= {"ratio": ratio, "ratio_low": ratio / 1.1, "ratio_high": ratio * 1.1}
    table |= {"light": 1 - fraction, "heavy": fraction}
    ions = Members(table, RatioLikelihood.from_interval(fraction, low, high, NORMAL_DOF))
    found = with_peaks_summed(ions, np.zeros(count, int))
    return sorted(found.table["ratio"][found.informative].round(2))


def test_one_other_charge_stays_as_a_check_on_the_sum():
    assert summed([1.0, 0.25], [2, 2]) == [0.54]
    assert summed([1.0, 0.25, 1.0, 1.0], [2, 2, 3, 4]) == [0.54, 1.0]


def test_unsound_peaks_and_rows_of_an_earlier_release_are_not_summed():
    assert summed([1.0, 0.25], [2, 2], "low_incorporation") == [0.25, 1.0]
    assert summed([1.0, 0.25], [2, 2], without="same_peak") == [0.25, 1.0]
