"""Scores each reading against the chance that its peaks are unrelated. Heights are in detection limits.

    expected = sum over channels of amount * form                                                        (T1)
    support  = log(own + foreign), for a peak that has a point, and log(missed) for one that has none    (T2)
    own      = density of the point's m/z, time and height if it is the ion's / their density by chance  (T3)
    score    = sum of the supports + log prior of the variant and of the amounts                         (T4)

`missed` is the chance that a peak of the expected height leaves no point. So is `foreign`, unless the point
is taller than expected, since it may then hide the ion's own peak.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, special

from o18jax.chemistry.elements import PROTON
from o18jax.data.tables import Column
from o18jax.extraction.discovery.assignment import SULPHUR_COST
from o18jax.extraction.discovery.points import Points
from o18jax.extraction.discovery.tags.priors import RATIO_DOF, RATIO_SD
from o18jax.extraction.discovery.tags.readings import FINE_SD, Readings, Search, find_members
from o18jax.extraction.discovery.tags.templates import LONE
from o18jax.models.instrument.signal import USUAL_NOISE, student_weight

_TAIL_DOF = 4.0
_TRACED, _TRACED_SD = 1.5, 0.35  # the height at which half the peaks leave a point, and the sd of its log
_LOST = 0.02  # the share of tall peaks that leave no point, for no reason that shows
_MERGED = 0.6  # the share that leave none if a neighbour lies within the merge distance
_LEAST_HIDING = 0.5  # the height of such a neighbour, as a share of the peak's
# Half the ions lack the peaks that imperfect labelling gives on average. Three such peaks share that chance.
_NO_SATELLITE = 0.5 ** (1 / 3)
_DEVIATIONS = 4.0  # the tolerances in m/z and time, in standard deviations of a distance between two points
_CROWDING = 3.0  # peptides' masses cluster, so that their peaks fill only about a third of the m/z axis
_CELLS = 3, 5  # in time and m/z, over which points are counted: so many that a cluster hardly counts itself
_MZ_BIN, _LOG_HEIGHT_BIN = 20.0, 0.5
_TALL_FORM = 0.4  # a channel is absent unless a peak with this share of its tallest has a point
_ROUNDS = 4
_TINY = 1e-6


class Background(NamedTuple):
    """How densely unrelated points lie around each point."""

    per_mz: Column  # in one unit of m/z, among those that coincide with it in time
    per_log_height: Column  # the probability density of its log height

    @classmethod
    def of(cls, points: Points) -> Self:
        if not len(points.mz):
            return cls(np.zeros(0), np.zeros(0))
        window = max(2 * np.sqrt(2) * float(np.median(points.time_tolerance)), 1.0)
        cell = (points.time // window).astype(int), (points.mz // _MZ_BIN).astype(int)
        cell = cell[0] - cell[0].min(), cell[1] - cell[1].min()
        counts = np.zeros((cell[0].max() + 1, cell[1].max() + 1))
        np.add.at(counts, cell, 1)
        crowd = ndimage.uniform_filter(counts, _CELLS, mode="reflect")[cell]
        level = (np.log(np.maximum(points.height / points.detection_limit, 1)) / _LOG_HEIGHT_BIN).astype(int)
        shares = ndimage.gaussian_filter1d(np.bincount(level) + 1.0, 1.0)
        return cls(_CROWDING * crowd / _MZ_BIN, (shares / shares.sum())[level] / _LOG_HEIGHT_BIN)


class Scored(NamedTuple):
    """Readings with their fit, one in each row."""

    seed: Column
    charge: Column
    template: Column
    variant: Column
    mass: Column  # of the light channel, from all peaks
    time: Column  # in spectra, midway between the light and the heavy channel
    lead: Column  # spectra for each atom of deuterium, or NaN
    score: Column  # T4
    members: Column  # [reading, peak]: a point's index, or -1
    support: Column  # [reading, peak]: T2
    channel: Column  # [reading, peak]: the one that adds the most
    amounts: Column  # [reading, channel]: the height of the tallest peak, or 0 if no peak is seen


def score_readings(search: Search, background: Background, readings: Readings) -> Scored:
    """Fits the amounts of the readings' channels, and scores them."""
    templates, points, members = search.templates, search.lookup.points, find_members(search, readings)
    cell = readings.template, templates.mass_row(readings.mass)
    forms, shifts, height_sd = templates.forms[cell], templates.shifts[cell], templates.height_sd[cell]
    seen, limit = members >= 0, points.detection_limit[readings.seed, None]
    height = np.where(seen, points.height[members] / limit, _TRACED)
    mz = (readings.mass[:, None] + _blended(forms, shifts)) / readings.charge[:, None]
    mz += search.field.polarity * PROTON
    measured = seen | search.field.covers(mz)

    amounts = _fit_amounts(forms, height_sd, height, seen, measured)
    parts = amounts[..., None] * forms
    expected, channel = parts.sum(axis=1) + _TINY, parts.argmax(axis=1)
    variance = _log_variance(parts, height_sd)
    deviation = np.log(height / expected)
    lost = _LOST + _NO_SATELLITE * _blended(parts, templates.imperfect[cell])
    lost = np.where(
        _is_hidden(search, readings, mz, expected * (~seen & (expected > _TRACED))), _MERGED, lost
    )
    below = special.ndtr(np.log(_TRACED / expected) / np.sqrt(variance + _TRACED_SD**2))
    missed = np.where(measured, lost + (1 - lost) * below, 1.0)
    precision = seen * student_weight(deviation**2 / variance, _TAIL_DOF) / variance
    place = _place(search, readings, members, parts, shifts, precision)
    own = _student(deviation, variance) * place.density * (1 - missed)
    own /= background.per_log_height[members] * background.per_mz[readings.seed, None]
    support = np.log(np.where(seen, own + np.where(deviation > 0, 1.0, missed), missed))

    is_own = (support > 0)[:, None] & (channel[:, None] == np.arange(amounts.shape[1])[:, None])
    amounts = amounts * is_own.any(axis=2)
    information = (is_own * precision[:, None]).sum(axis=2)
    in_sight = (measured[:, None] & (forms == 1)).any(axis=2) | (forms.max(axis=2) == 0)
    score = support.sum(axis=1) + _log_prior(search, readings, amounts, information, in_sight)
    # The seed tells where to look, so neither its place nor its height is evidence.
    by_chance = background.per_log_height[readings.seed] * background.per_mz[readings.seed]
    score += place.log_prior - np.log(place.best_density / by_chance)
    variant = templates.variant[readings.template]
    fit = place.mass, place.time, place.lead, score, members, support.astype(np.float32)
    return Scored(*readings[:3], variant, *fit, channel.astype(np.int8), amounts)


def _fit_amounts(forms: Column, height_sd: Column, height: Column, seen: Column, measured: Column) -> Column:
    """The amounts [reading, channel] of T1, by robust least squares on the log heights.

    A peak without a point counts only while more is expected of it than a point needs.
    """
    # Interference only adds, so the fit starts from the least amount that a channel's tall peaks allow.
    is_tall = (forms > _TALL_FORM) & seen[:, None]
    amounts = np.where(is_tall, height[:, None] / (forms + _TINY), np.inf).min(axis=2)
    amounts = np.where(is_tall.any(axis=2), amounts, 0.0)
    for _ in range(_ROUNDS):
        parts = amounts[..., None] * forms
        expected, variance = parts.sum(axis=1) + _TINY, _log_variance(parts, height_sd)
        deviation, share = np.log(height / expected), parts / expected[:, None]
        variance += ~seen * _TRACED_SD**2
        counted = seen | (measured & (deviation < 0))
        weight = counted * student_weight(deviation**2 / variance, _TAIL_DOF) / variance
        step = np.einsum("nck,nk->nc", share, weight * deviation)
        amounts = amounts * np.exp(step / (np.einsum("nck,nk->nc", share, weight) + _TINY))
    return np.asarray(amounts)


def _log_variance(parts: Column, height_sd: Column) -> Column:
    """The variance [reading, peak] of a log height, from the noise and from the pattern's error."""
    at_least_limit = np.maximum(parts.sum(axis=1), 1.0)
    noise = USUAL_NOISE.variance(at_least_limit) / at_least_limit**2
    return np.asarray(noise + _blended(parts, height_sd) ** 2)


class _Place(NamedTuple):
    mass: Column
    time: Column
    lead: Column
    density: Column  # [reading, peak]: per unit of m/z, and relative to an even spread in time
    best_density: Column  # [reading]: that of a point that lies exactly where it should
    log_prior: Column  # [reading]: of the ion's own lead


def _place(
    search: Search, readings: Readings, members: Column, parts: Column, shifts: Column, precision: Column
) -> _Place:
    """The mass, time and lead that the points agree on, and how well each point agrees."""
    points, prior, charge = search.lookup.points, search.prior, readings.charge[:, None]
    weight = precision * np.sqrt(parts.sum(axis=1)) + _TINY * (members == readings.seed[:, None])
    weight /= weight.sum(axis=1, keepdims=True) + _TINY**2

    def mean(values: Column) -> Column:
        return np.asarray((weight * values).sum(axis=1, keepdims=True))

    mass = (points.mz[members] - search.field.polarity * PROTON) * charge - _blended(parts, shifts)
    mass_sd = np.hypot(1e-6 * search.lookup.tolerance / _DEVIATIONS * readings.mass[:, None], FINE_SD)
    in_mz = _student(mass - mean(mass), mass_sd**2) * charge

    # The ion's own lead is the slope of its points' times over their deuterium, shrunk towards the run's.
    atoms = _blended(parts, search.templates.deuterium[readings.template][..., None])
    window = np.hypot(points.time_tolerance[members], points.time_tolerance[readings.seed, None])
    time, centred = points.time[members] + prior.lead * atoms, atoms - mean(atoms)
    spread, variance = mean(centred**2), mean(window / _DEVIATIONS) ** 2 * (weight**2).sum(axis=1)[:, None]
    gain = 1 + spread * prior.lead_sd**2 / (variance + _TINY)
    slope = -mean(centred * time) / (spread + _TINY)
    time = time + (further := slope * (1 - 1 / gain)) * atoms
    in_time = _student(time - mean(time), (window / _DEVIATIONS) ** 2) * 2 * window
    log_prior = -((further / (prior.lead_sd + _TINY)) ** 2 + np.log(gain)) / 2

    best = _student(0.0, mass_sd**2) * charge * _student(0.0, _DEVIATIONS**-2) * 2
    lead = np.where(spread > 0.5, prior.lead + slope, np.nan)
    return _Place(
        mean(mass)[:, 0], mean(time)[:, 0], lead[:, 0], in_mz * in_time, best[:, 0], log_prior[:, 0]
    )


def _is_hidden(search: Search, readings: Readings, mz: Column, lacking: Column) -> Column:
    """Whether a neighbour could have merged with a peak [reading, peak] that is `lacking` so much height."""
    points, hidden = search.lookup.points, np.zeros(mz.shape, bool)
    row, peak = np.nonzero(lacking)
    seed, mz = readings.seed[row], mz[row, peak]
    other = search.lookup.find(seed, mz, search.field.merge_distance(mz), time_slack=search.field.width)
    # A much weaker neighbour would have left the centroid where it was.
    is_tall = points.height[other] > _LEAST_HIDING * lacking[row, peak] * points.detection_limit[seed]
    hidden[row, peak] = (other >= 0) & is_tall
    return hidden


def _log_prior(
    search: Search, readings: Readings, amounts: Column, information: Column, in_sight: Column
) -> Column:
    """The log prior of each reading's variant and amounts. A fitted amount pays for its precision."""
    templates, shares = search.templates, search.prior.shares
    variant, tallest = templates.variant[readings.template], amounts.max(axis=1, keepdims=True) + _TINY
    is_seen, is_tallest = amounts > 0, np.arange(amounts.shape[1]) == amounts.argmax(axis=1)[:, None]
    of_ratio = np.where(is_tallest, 1.0, _student(np.log(amounts / tallest + _TINY), RATIO_SD**2, RATIO_DOF))
    if_seen = of_ratio * np.sqrt(2 * np.pi / np.maximum(information, 2 * np.pi))
    too_weak = unseen_partner(tallest)
    if_unseen = np.where(in_sight & (variant != LONE)[:, None], too_weak, 1.0)
    # A weak envelope may be lone only because its partners are weaker still.
    lone = shares[LONE] + (1 - shares[LONE]) * too_weak[:, 0] ** (amounts.shape[1] - 1)
    log_prior = np.log(np.where(variant == LONE, lone, shares[variant]))
    log_prior -= SULPHUR_COST * np.abs(templates.sulphur[readings.template])
    return np.asarray(log_prior + np.log(np.where(is_seen, if_seen, if_unseen)).sum(axis=1))


def unseen_partner(amount: Column) -> Column:
    """The chance that another channel is too weak to leave a point, given one channel's amount."""
    return np.asarray(special.stdtr(RATIO_DOF, np.log(_TRACED / (amount + _TINY)) / RATIO_SD))


def _blended(parts: Column, values: Column) -> Column:
    """The mean [reading, peak] of the channels' values, weighted by their parts [reading, channel, peak]."""
    return np.asarray((parts * values).sum(axis=1) / (parts.sum(axis=1) + 1e-300))


def _student(deviation: Column | float, variance: Column | float, dof: float = _TAIL_DOF) -> Column:
    """The density of Student's t with this squared scale."""
    peak = special.poch(dof / 2, 0.5) / np.sqrt(np.pi * dof * variance)
    return np.asarray(peak * (1 + deviation**2 / (dof * variance)) ** (-(dof + 1) / 2))
