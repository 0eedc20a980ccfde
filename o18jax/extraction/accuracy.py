"""Learns a run's mass offset and tolerance from the ions that it is known to hold."""

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.sites import Sites
from o18jax.data.tables import Column, Table, best_in_group
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.windows import Accuracy, peak_positions

_DEVIATIONS = 5.0
_LEAST_TOLERANCE = 4.0
_IONS_FOR_SLOPES = 60


def scatter_of(error: Column, reach: float, start: float) -> tuple[float, float]:
    """The deviation and share of the errors that are normal around zero. The rest is even within `reach`."""
    sd, share = start, 0.7
    for _ in range(25):
        density = share * np.exp(-((error / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        belongs = density / (density + (1 - share) / (2 * reach))
        share = float(np.clip(belongs.mean(), 0.01, 0.99))
        sd = max(float(np.sqrt(((belongs * error**2).sum() + start**2) / (belongs.sum() + 1))), 0.05)
    return sd, share


def learn_accuracy(
    index: PeakIndex, ions: Table, sites: Sites, first: Column, rows: int, reach: float
) -> tuple[Accuracy, int]:
    """Also counts the ions that agree with it. `reach` is the widest error considered, in ppm."""
    pure = [0, 1, sites.shift, sites.shift + 1]  # each of these peaks is mostly one form
    centre = peak_positions(ions, Envelope.of(ions["formula"], sites))[0][:, pure].ravel()
    starts = np.repeat(first, len(pure))
    hits = index.find(centre * (1 - 1e-6 * reach), centre * (1 + 1e-6 * reach), starts, starts + rows)
    error, ion = 1e6 * (hits.mz / centre[hits.window] - 1), hits.window // len(pure)

    # An ion votes with its tallest monoisotopic peak, if the next isotope is there with a like error.
    tallest = best_in_group(hits.window, hits.height)
    top, size = np.full(len(centre), np.nan), np.zeros(len(centre))
    top[hits.window[tallest]], size[hits.window[tallest]] = error[tallest], hits.height[tallest]
    support = np.where(np.abs(top[::2] - top[1::2]) < reach / 3, size[::2], 0).reshape(-1, 2)
    voters = np.flatnonzero(support.max(axis=1, initial=0) > 0)
    votes = top[::2].reshape(-1, 2)[voters, support[voters].argmax(axis=1)]
    if len(votes) < 3:
        return Accuracy(
            tolerance=reach / 3 if not len(votes) else max(reach / 3, 1.5 * np.abs(votes).max())
        ), len(votes)
    ranked, half = np.sort(votes), len(votes) // 2
    densest = int(np.argmin(ranked[half:] - ranked[: len(ranked) - half]))
    core = ranked[densest : densest + half + 1]
    terms = np.column_stack(
        [np.ones(len(first)), (centre[:: len(pure)] - 700) / 1000, (first + rows / 2) / len(index.run) - 0.5]
    )
    terms[:, 1:] *= len(votes) >= _IONS_FOR_SLOPES
    plane, sd = np.array([np.median(core), 0, 0]), max(0.75 * np.ptp(core), 0.5)
    for _ in range(4):
        residual = votes - terms[voters] @ plane
        sd = scatter_of(residual, reach, sd)[0]
        agree = np.abs(residual) < 3.5 * sd
        design = terms[voters[agree]]
        plane = np.linalg.solve(design.T @ design + np.diag([1e-9, 0.1, 0.1]), design.T @ votes[agree])

    # The weak peaks scatter most, and the window must hold them too.
    own = np.isin(ion, voters[agree])
    residual, height = (error - terms[ion] @ plane)[own], hits.height[own]
    weak = residual[height <= np.quantile(height, 0.5)] if len(height) else residual
    widest = max(scatter_of(weak, reach, 1.5 * sd)[0], sd) if len(weak) >= 10 else 2 * sd
    tolerance = np.clip(_DEVIATIONS * widest * (1 + 2 / len(votes)), _LEAST_TOLERANCE, reach)
    return Accuracy._make([*plane.tolist(), float(tolerance), sd, widest]), int(agree.sum())
