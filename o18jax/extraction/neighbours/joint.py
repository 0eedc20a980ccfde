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
from o18jax.engine.batching import Arrays, Kernel, Problems, run_again
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.neighbours import priors
from o18jax.extraction.neighbours.backfit import improve_pair
from o18jax.extraction.neighbours.ladders import as_ladder, own_rungs, read_rungs
from o18jax.extraction.neighbours.seeds import ion_alone, next_neighbour
from o18jax.extraction.neighbours.shapes import elution_peak
from o18jax.extraction.neighbours.shares import Shares, final_shares
from o18jax.extraction.neighbours.species import Ladder, Sampling, Species
from o18jax.extraction.windows import MERGING_HEIGHT, Accuracy

_ROWS_PER_WIDTH = 3.0  # about: more would cost time, and part the species no better
_WIDTHS = 4.8  # that a ladder spans
_WIDTH_IN_DEVIATIONS = 2.6  # at half height, with the tail
_FIRST_STEPS = 2  # for a new neighbour, before the cycles through all of them
_KERNEL_COST = 8


class Separated(NamedTuple):
    """The ions' own peaks, in the spectra around each apex."""

    first: Column  # the spectrum of each ion's first row
    spectra: Table  # the columns of `Clusters.spectra` [ion, row, ...], without the time
    elution: Column  # [ion, row]: the smooth height of the ion's tallest peak
    merge_distance: Column  # ppm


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
    profile = np.maximum(np.einsum("nkr,sr->nsk", found.profile, to_spectra), 0) * unit[..., None]
    amount, shift = found.amount[..., own], (found.shift - found.shift[:, :1])[..., None]
    neighbours, pull = profile[..., 1:] @ amount[:, 1:], profile @ (amount * shift)
    height = rungs.height[..., own]
    mz_error = rungs.mz_error[..., own] - pull / (neighbours + profile[..., :1] * amount[:, :1] + 1e-30)
    # A centroid beside the window that no neighbour explains may hide the ion's peak, or may be noise.
    stray = (np.abs(mz_error) > rungs.tolerance[:, None, own]) & (height > 0)
    height = np.where(stray, np.where(height > MERGING_HEIGHT * rungs.limit[..., None], np.nan, 0), height)
    columns = {
        "height": height,
        "limit": rungs.limit,
        "mz_error": np.where(height > 0, mz_error, np.nan).astype(np.float32),
        "neighbours": neighbours.astype(np.float32),
        "neighbours_sd": (profile[..., :1] * found.doubt[:, None, own]).astype(np.float32),
    }
    tallest = amount[:, 0].max(axis=1, keepdims=True) * rungs.limit.mean(axis=1, keepdims=True)
    elution = (
        np.einsum("nr,sr->ns", found.elution, to_spectra) * tallest * ~np.isnan(rungs.height).all(axis=2)
    )
    return Separated(first, columns, elution, rungs.merge_distance)


def _fit(ladder: Ladder, sampling: Sampling, device: str) -> Shares:
    (count, rows, rungs), places = ladder.height.shape, 1 + priors.MOST_NEIGHBOURS
    empty = Species(*(np.zeros((count, places, *shape)) for shape in ((rows,), (rungs,), (), (3,))))
    species, growing = empty._asdict() | {"elution": np.zeros((count, rows))}, np.ones(count, bool)
    problems, kernel = Problems(ladder._asdict() | species), Kernel(_one_round, cost=_KERNEL_COST)
    for neighbours in range(places):  # each round writes into the arrays that the next one reads
        run_again(kernel, problems, (sampling, neighbours), species, growing, device)
        growing = _occupied(species["amount"][:, neighbours + 1 :])
    shares = {name: species[name] for name in ("profile", "amount", "shift")}
    shares |= {"doubt": np.zeros((count, rungs)), "elution": species["elution"]}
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
    return np.asarray(spline @ np.linalg.inv(spline.reshape(rows, together, rows).mean(axis=1)))
