"""Fits batches of ions with their neighbours. Each round adds one, to the ladders that need it."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column, Table
from o18jax.engine.batching import Arrays, Kernel, run_again
from o18jax.engine.padding import Problems
from o18jax.extraction.lcms.elution import at_rows
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.neighbours import priors
from o18jax.extraction.neighbours.backfit import improve_pair
from o18jax.extraction.neighbours.isotope_windows import Rungs, as_ladder, own_rungs, read_rungs
from o18jax.extraction.neighbours.seeds import ion_alone, next_neighbour
from o18jax.extraction.neighbours.shapes import elution_peak
from o18jax.extraction.neighbours.shares import Shares, final_shares
from o18jax.extraction.neighbours.species import Ladder, Sampling, Species
from o18jax.extraction.centroids.chromatograms import MERGING_HEIGHT, Accuracy

_ROWS_PER_WIDTH = 3.0  # about: more would cost time, and part the species no better
_WIDTHS = 4.8  # that a ladder spans
_WIDTH_IN_DEVIATIONS = 2.6  # at half height, with the tail
_FIRST_STEPS = 2  # for a new neighbour, before the cycles through all of them
_KERNEL_COST = 16
_SEARCH_BITS = 32  # twice as fast, and far finer than the noise; the final amounts are solved in 64


class Separated(NamedTuple):
    """The joint fit in the spectra around each apex. Most arrays are [ion, spectrum, ...]."""

    first: Column  # the spectrum of each ion's first row
    rungs: Rungs
    own: slice  # the ion's rungs
    shares: Shares  # whose profiles are by spectrum here, in the units of the heights
    elution: Column  # the smooth height of the ion's tallest peak

    def columns(self, ion: Column, row: Column) -> Table:
        """Those of `Clusters.spectra` in these rows, without the time."""
        rungs, own, profile = self.rungs, self.own, self.shares.profile
        amount, shift = self.shares.amount[..., own], self.shares.shift - self.shares.shift[:, :1]
        sums = profile[..., 1:] @ amount[:, 1:], profile @ (amount * shift[..., None])
        neighbours, pull, limit = (at_rows(values, ion, row) for values in (*sums, rungs.limit))
        height, mz_error = (at_rows(values, ion, row)[:, own] for values in (rungs.height, rungs.mz_error))
        tall, own_amount = at_rows(profile, ion, row)[:, :1], amount[:, 0].take(ion, axis=0)
        mz_error = mz_error - pull / (neighbours + tall * own_amount + 1e-30)
        # A centroid beside the window that no neighbour explains may hide the ion's peak, or may be noise.
        height = height.astype(float)
        stray = np.nonzero((np.abs(mz_error) > rungs.tolerance[:, own].take(ion, axis=0)) & (height > 0))
        height[stray] = np.where(height[stray] > MERGING_HEIGHT * limit[stray[0]], np.nan, 0)
        return {
            "height": height,
            "limit": limit,
            "mz_error": np.where(height > 0, mz_error, np.nan),
            "neighbours": neighbours,
            "neighbours_sd": tall * self.shares.doubt[:, own].take(ion, axis=0),
        }


def separate(
    index: PeakIndex,
    ions: Table,
    envelope: Envelope,
    apex: Column,
    accuracy: Accuracy,
    width: float,
    device: str,
) -> Separated:
    """`apex` is the spectrum where each ion seems to peak, and `width` that of a usual peak, in spectra."""
    together = max(round(width / _ROWS_PER_WIDTH), 1)
    rows = 4 * max(round(_WIDTHS * width / together / 4), 3)
    spectra, first = rows * together, apex - rows * together // 2
    rungs = read_rungs(index, ions, envelope, first, spectra, accuracy)
    ladder, unit = as_ladder(rungs, ions["mass"], envelope, accuracy, together, width / together)
    time = (np.arange(spectra) - spectra // 2).reshape(rows, -1).mean(axis=1) * _WIDTH_IN_DEVIATIONS / width
    found = _fit(ladder, Sampling(time, float(together), accuracy.strong_sd), device)

    own, to_spectra = own_rungs(envelope), _interpolation(rows, together)
    profile = np.maximum(to_spectra @ found.profile.transpose(0, 2, 1), 0) * unit[..., None]
    tallest = found.amount[:, 0, own].max(axis=1, keepdims=True) * rungs.limit.mean(axis=1, keepdims=True)
    spectrum = first[:, None] + np.arange(spectra)
    scanned = (spectrum >= 0) & (spectrum < len(index.run))
    elution = np.einsum("nr,sr->ns", found.elution, to_spectra) * tallest * scanned
    return Separated(first, rungs, own, found._replace(profile=profile), elution)


def _fit(ladder: Ladder, sampling: Sampling, device: str) -> Shares:
    (count, rows, rungs), places = ladder.height.shape, 1 + priors.MOST_NEIGHBOURS
    empty = Species(
        *(np.zeros((count, places, *shape), np.float32) for shape in ((rows,), (rungs,), (), (3,)))
    )
    species = empty._asdict() | {"elution": np.zeros((count, rows), np.float32)}
    problems, growing = Problems(ladder._asdict() | species), np.ones(count, bool)
    kernel = Kernel(_one_round, cost=_KERNEL_COST, bits=_SEARCH_BITS)
    for neighbours in range(places):  # each round writes into the arrays that the next one reads
        run_again(kernel, problems, (sampling, neighbours), species, growing, device)
        growing = _occupied(species["amount"][:, neighbours + 1 :])
    shares = {name: species[name] for name in ("profile", "amount", "shift")}
    shares |= {"doubt": np.zeros((count, rungs), np.float32), "elution": species["elution"]}
    accompanied = _occupied(species["amount"][:, 1:])
    run_again(Kernel(_shares, cost=_KERNEL_COST), problems, sampling, shares, accompanied, device)
    return Shares(**shares)


def _occupied(amount: Column) -> Column:
    return np.asarray(amount.any(axis=(1, 2)))


def _one_round(arrays: Arrays, shared: tuple[Sampling, Array], _: None) -> Arrays:
    """Fits the ion with so many neighbours, and starts the next."""
    (ladder, species), (sampling, count) = _unpacked(arrays), shared
    species = jax.lax.cond(
        count == 0, lambda: species.replaced(0, ion_alone(ladder, sampling)), lambda: species
    )

    def step(number: Array, species: Species) -> Species:
        place = jnp.where(number < _FIRST_STEPS, count, (number - _FIRST_STEPS) % count.clip(1) + 1)
        return improve_pair(ladder, species, place.clip(1), sampling)

    cycles = 2 * count + (count > 1)  # more neighbours take longer to settle
    species = jax.lax.fori_loop(0, _FIRST_STEPS + cycles * count, step, species)
    grown = jax.lax.cond(
        count < priors.MOST_NEIGHBOURS,
        lambda: species.replaced(count + 1, next_neighbour(ladder, species, sampling)),
        lambda: species,
    )
    return {**grown._asdict(), "elution": elution_peak(species.shape[0], sampling.time)[0]}


def _shares(arrays: Arrays, sampling: Sampling, _: None) -> Arrays:
    return final_shares(*_unpacked(arrays), sampling)._asdict()


def _unpacked(arrays: Arrays) -> tuple[Ladder, Species]:
    return Ladder(*(arrays[name] for name in Ladder._fields)), Species(
        *(arrays[name] for name in Species._fields)
    )


@cache
def _interpolation(rows: int, together: int) -> Column:
    """From rows to spectra [spectrum, row], by a spline that keeps each row's mean."""
    spline = ndimage.zoom(np.eye(rows), (together, 1), mode="nearest", grid_mode=True)
    return np.asarray(spline @ np.linalg.inv(spline.reshape(rows, together, rows).mean(axis=1)), np.float32)
