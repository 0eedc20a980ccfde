"""Fits batches of ions with their neighbours. Each round adds one neighbour to the windows that need it."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column, Table
from o18jax.engine.kernel import AnyArray, Kernel, compile_side_by_side
from o18jax.extraction.centroids.chromatograms import MERGING_HEIGHT
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.centroids.leads import Leads
from o18jax.extraction.centroids.mass_accuracy import Accuracy
from o18jax.extraction.neighbours import priors
from o18jax.extraction.neighbours.backfit import improve_pair
from o18jax.extraction.neighbours.isotope_windows import Measured, as_window, own_isotopes, read_isotopes
from o18jax.extraction.neighbours.seeds import ion_alone, next_neighbour
from o18jax.extraction.neighbours.shapes import elution_peak
from o18jax.extraction.neighbours.shares import Shares, final_shares
from o18jax.extraction.neighbours.species import IsotopeWindow, Sampling, Species
from o18jax.extraction.targets import Targets
from o18jax.models.instrument.signal import Detector

_ROWS_PER_WIDTH = 3.0  # more rows in a peak width would cost time, and separate the species no better
_WIDTHS = 4.8  # the peak widths that a window spans
_WIDTH_IN_DEVIATIONS = 2.6  # the width of a tailing peak at half height, in its standard deviations
_FIRST_STEPS = 5  # the steps that a new neighbour gets before the cycles through all neighbours
_KERNEL_COST = 16
_SEARCH_BITS = 32  # twice as fast, and far finer than the noise; the final amounts are solved in 64


class Round(NamedTuple):
    species: Species  # with the first guess of one more neighbour, if the residuals show one
    elution: Float[AnyArray, "row batch"]  # the ion's smooth elution peak
    active: Bool[AnyArray, " batch"]  # whether there is such a guess, for the next round to fit


class Problem(NamedTuple):
    window: IsotopeWindow
    state: Round  # the last one


class Separated(NamedTuple):
    """The joint fit in the spectra around each apex. Most arrays are [ion, spectrum, ...]."""

    first: Column  # the spectrum of each ion's first row
    measured: Measured
    own: slice  # the ion's isotopes
    shares: Shares  # with profiles [ion, spectrum, species], in the units of the heights
    elution: Column  # the smooth height of the ion's tallest peak

    def columns(self, ion: Column, row: Column) -> Table:
        """The columns of `Clusters.spectra`, but for the time, at these pairs of ion and row."""
        measured, own, profile = self.measured, self.own, self.shares.profile
        amount, shift = self.shares.amount[..., own], self.shares.shift - self.shares.shift[:, :1]
        sums = profile[..., 1:] @ amount[:, 1:], profile @ (amount * shift[..., None])
        neighbours, pull, limit = (values[ion, row] for values in (*sums, measured.detection_limit))
        height, mz_error = (values[ion, row, own] for values in (measured.height, measured.mz_error))
        tall, own_amount = profile[ion, row, :1], amount[ion, 0]
        mz_error = mz_error - pull / (neighbours + tall * own_amount + 1e-30)
        # A centroid that no neighbour explains, outside the tolerance, may hide the ion's peak or be noise.
        height = height.astype(float)
        stray = np.nonzero((np.abs(mz_error) > measured.tolerance[ion, own]) & (height > 0))
        height[stray] = np.where(height[stray] > MERGING_HEIGHT * limit[stray[0]], np.nan, 0)
        return {
            "height": height,
            "limit": limit,
            "mz_error": np.where(height > 0, mz_error, np.nan),
            "neighbours": neighbours,
            "neighbours_sd": tall * self.shares.amount_sd[ion, own],
        }


def separate(
    index: PeakIndex,
    targets: Targets,
    envelope: Envelope,
    apex: Column,
    accuracy: Accuracy,
    detector: Detector,
    width: float,
    device: str,
    leads: Leads | None = None,
) -> Separated:
    """Fits each target with its neighbours around the spectrum `apex`. `width` is a peak's, in spectra."""
    together = max(round(width / _ROWS_PER_WIDTH), 1)
    rows = 4 * max(round(_WIDTHS * width / together / 4), 3)
    spectra, first = rows * together, apex - rows * together // 2
    measured = read_isotopes(index, targets, envelope, first, spectra, accuracy, leads)
    window, unit = as_window(measured, targets.mass, envelope, accuracy, detector, together, width / together)
    time = (np.arange(spectra) - spectra // 2).reshape(rows, -1).mean(axis=1) * _WIDTH_IN_DEVIATIONS / width
    found = _fit(window, Sampling(time, float(together), accuracy.strong_sd, detector.noise), device)

    own, to_spectra = own_isotopes(envelope), _interpolation(rows, together)
    profile = np.maximum(to_spectra @ found.profile.transpose(0, 2, 1), 0) * unit[..., None]
    usual_limit = measured.detection_limit.mean(axis=1, keepdims=True)
    tallest = found.amount[:, 0, own].max(axis=1, keepdims=True) * usual_limit
    spectrum = first[:, None] + np.arange(spectra)
    scanned = (spectrum >= 0) & (spectrum < len(index.run))
    elution = np.einsum("nr,sr->ns", found.elution, to_spectra) * tallest * scanned
    return Separated(first, measured, own, found._replace(profile=profile), elution)


def _fit(window: IsotopeWindow, sampling: Sampling, device: str) -> Shares:
    (count, rows, isotopes), places = window.height.shape, 1 + priors.MOST_NEIGHBOURS
    empty = (np.zeros((count, places, *shape), np.float32) for shape in ((rows,), (isotopes,), (), (3,)))
    start = Round(Species(*empty), np.zeros((count, rows), np.float32), np.ones(count, bool))
    search = Kernel(_one_round, cost=_KERNEL_COST, bits=_SEARCH_BITS, rounds=places)
    last_step = Kernel(_shares, cost=_KERNEL_COST)
    compile_side_by_side((search, last_step), Problem(window, start), sampling, device)
    fit = search.run(Problem(window, start), sampling, device=device)
    profile, amount, shift, _ = fit.species
    alone = Shares(profile, amount, shift, np.zeros((count, isotopes), np.float32), fit.elution)
    problem, accompanied = Problem(window, fit), amount[:, 1:].any(axis=(1, 2))
    return last_step.run_again(problem, sampling, alone, accompanied, device=device)


def _one_round(problem: Problem, shared: tuple[Sampling, Array], _: None) -> Round:
    """Fits the ion with `count` neighbours, and makes a first guess of the next."""
    window, species, (sampling, count) = problem.window, problem.state.species, shared
    species = jax.lax.cond(
        count == 0, lambda: species.replaced(0, ion_alone(window, sampling)), lambda: species
    )

    def step(number: Array, species: Species) -> Species:
        place = jnp.where(number < _FIRST_STEPS, count, (number - _FIRST_STEPS) % count.clip(1) + 1)
        return improve_pair(window, species, place.clip(1), sampling)

    cycles = 2 * count + (count > 1)  # more neighbours take longer to settle
    species = jax.lax.fori_loop(0, _FIRST_STEPS + cycles * count, step, species)
    grown = jax.lax.cond(
        count < priors.MOST_NEIGHBOURS,
        lambda: species.replaced(count + 1, next_neighbour(window, species, sampling)),
        lambda: species,
    )
    is_new = jnp.arange(len(grown.amount))[:, None, None] > count
    active = (is_new & (grown.amount != 0)).any(axis=(0, 1))
    return Round(grown, elution_peak(species.shape[0], sampling.time)[0], active)


def _shares(problem: Problem, sampling: Sampling, _: None) -> Shares:
    return final_shares(problem.window, problem.state.species, sampling)


@cache
def _interpolation(rows: int, together: int) -> Column:
    """The matrix [spectrum, row] of a spline from rows to spectra that keeps each row's mean."""
    spline = ndimage.zoom(np.eye(rows), (together, 1), mode="nearest", grid_mode=True)
    return np.asarray(spline @ np.linalg.inv(spline.reshape(rows, together, rows).mean(axis=1)), np.float32)
