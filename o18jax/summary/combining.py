"""Combines the ratio likelihoods of a group's members into the posterior of the group's log ratio t:

    member(t) = wrong + (1 - wrong) * (likelihood convolved with the deviation of `spread.py`)(t)       (S2)
    posterior(t) = prior(t) * (product of member(t) - product of wrong)                                 (S3)

`wrong` is the chance of a false match or an outlier, and the prior is uniform in the heavy fraction. S3
leaves out the case that all members are wrong, whose chance is reported on its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.data.likelihood import Z95, RatioLikelihood
from o18jax.data.tables import Column, expand_ranges, offsets_from
from o18jax.executor import in_threads
from o18jax.summary.grid import Grid
from o18jax.summary.spread import OUTLIER_CHANCE, SCALES, Spread, scale_weights

_ENDS = np.array([-25.0, 25.0])  # natural logarithms of the ratio, where a channel is as good as empty
_FIRST_POINTS = np.r_[_ENDS, -10, -6, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, 6, 10]
_SEEDS, _SEEDED_MEMBERS = 21, 7  # the first grid gets 21 more points, around the 7 most precise members
_SEED_STEPS = np.array([0, *np.outer([1.5, 3, 6, 0.7, 2.2, 4.2, 12, 9, 20, 40], [1, -1]).ravel()])
_REFINEMENTS = special.ndtr(np.linspace(-3.6, 3.6, 10)), special.ndtr(np.linspace(-3.3, 3.3, 16))
_INLIER_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_LEAST_WEIGHT = 1e-4  # a component of a likelihood with less weight is skipped
_CLOSING_FALL = 3.0  # an end of the interval is closed if the log likelihood falls by this much towards it
_FALL_OF_NOISE = 0.5  # the part of each member's fall that noise alone would give, and that does not count
_BLOCK = 500  # the number of members whose terms fit the processor's cache
_TAIL_DOF = 5.0  # of the Student's t that stands for a peptide's posterior when proteins are combined


class Combined(NamedTuple):
    ratio: Column  # the posterior's median
    ratio_low: Column  # the lower end of the 95% interval, or 0 if that end is open
    ratio_high: Column  # the upper end, or infinity if it is open
    all_wrong: Column  # the chance that every member is a false match or an outlier
    outliers: Column  # the number of members that are probably outliers

    @property
    def log2_ratio_se(self) -> Column:
        """The standard error of a normal with this 95% interval, or NaN if the interval is open."""
        with np.errstate(divide="ignore"):
            width = np.log2(self.ratio_high / self.ratio_low)
        return np.where(np.isfinite(width), width / (2 * Z95), np.nan)

    def likelihood(self) -> RatioLikelihood:
        """Each group's ratio likelihood, to be combined again. It peaks at an open end of the interval."""
        low, high = 1 - 1 / (1 + self.ratio_low), 1 - 1 / (1 + self.ratio_high)
        found = RatioLikelihood.from_interval(1.0 * (low > 0), low, high, _TAIL_DOF)
        return found._replace(flat=np.maximum(found.flat, self.all_wrong))


class _Members(NamedTuple):
    """The members of some groups, with each group's members in consecutive rows."""

    likelihood: RatioLikelihood
    spread: Spread
    counts: Column  # [group]: its number of members

    @property
    def wrong(self) -> Column:
        return np.asarray(1 - (1 - self.likelihood.flat[:, None]) * (1 - OUTLIER_CHANCE))

    def summed(self, values: Column) -> Column:
        return np.asarray(np.add.reduceat(values, offsets_from(self.counts)[:-1]))

    def log_gain(self, points: Column) -> Column:
        """The logarithm of S2 divided by `wrong` [member, point], at the points of each member's group."""
        convolved = _convolved(self.likelihood, self.spread, points.repeat(self.counts, axis=0))
        return np.asarray(np.log1p((1 - self.wrong) / self.wrong * convolved))

    def log_posterior(self, points: Column) -> Column:
        """The logarithm of S3 divided by the product of `wrong` [group, point]."""
        gain = np.maximum(self.summed(self.log_gain(points)), 1e-300)
        log_prior = special.log_expit(points) + special.log_expit(-points)
        return np.asarray(log_prior + gain + np.log(-np.expm1(-gain)))


def combine(likelihood: RatioLikelihood, group: Column, spread: Spread) -> Combined:
    """The ratio of each group. `group` numbers each member's group from 0, and may skip no number."""
    if not len(group):
        return Combined(*[np.zeros(0)] * len(Combined._fields))
    order, counts = np.argsort(group, kind="stable"), np.bincount(group)
    starts = offsets_from(counts)[:-1]

    def work(groups: Column) -> Combined:
        rows = order[expand_ranges(starts[groups], counts[groups])]
        return _combine(_Members(likelihood.take(rows), spread.take(rows), counts[groups]))

    blocks = np.split(np.arange(len(counts)), np.flatnonzero(np.diff(starts // _BLOCK)) + 1)
    return Combined(*map(np.concatenate, zip(*in_threads(work, blocks), strict=True)))


def _combine(members: _Members) -> Combined:
    points = np.hstack([np.tile(_FIRST_POINTS, (len(members.counts), 1)), _seeds(members)])
    grid = Grid.of_unsorted(points, members.log_posterior(points))
    for levels in _REFINEMENTS:
        points = grid.quantiles(levels)
        log_density = np.hstack([grid.log_density, members.log_posterior(points)])
        grid = Grid.of_unsorted(np.hstack([grid.points, points]), log_density)
    low, median, high = np.exp(grid.quantiles(np.array([0.025, 0.5, 0.975]))).T

    # Each member's chance of being an inlier weighs its evidence against the two ends.
    gain = members.log_gain(np.hstack([grid.quantiles(_INLIER_LEVELS), np.tile(_ENDS, (len(low), 1))]))
    inside, at_ends = np.split(np.maximum(gain, 1e-300), [len(_INLIER_LEVELS)], axis=1)
    inlier = np.expm1(-inside) / np.expm1(-members.summed(inside)).repeat(members.counts, axis=0)
    inlier = inlier.mean(axis=1, keepdims=True)
    fall = inside.max(axis=1, keepdims=True) - at_ends
    fall = inlier * (fall - np.clip(fall, 0, _FALL_OF_NOISE))
    closed_below, closed_above = (members.summed(fall) > _CLOSING_FALL).T
    return Combined(
        ratio=median,
        ratio_low=np.where(closed_below, low, 0.0),
        ratio_high=np.where(closed_above, high, np.inf),
        all_wrong=special.expit(-grid.log_integral()),
        outliers=members.summed(1 * (inlier[:, 0] < 0.5)),
    )


def _anchors(mean: Column, sd: Column) -> Column:
    """The heavy fraction at which to linearise each normal: its mean, kept one sd away from 0 and 1."""
    margin = np.minimum(sd, 0.5)
    return np.clip(mean, margin, 1 - margin)


def _convolved(likelihood: RatioLikelihood, spread: Spread, points: Column) -> Column:
    """Each member's likelihood, convolved with its deviation from the group, at log ratios [member, point].

    The likelihood's normals are in the heavy fraction, and the deviation is in the log ratio. The secant from
    a normal's anchor to each point converts between the two, exactly for a narrow normal or for no spread.
    """
    member, component = np.nonzero(likelihood.weight > _LEAST_WEIGHT)
    weight, mean, sd = (values[member, component][:, None] for values in likelihood[:3])
    weight = weight / likelihood.in_range()[member, None]
    anchor, fraction = _anchors(mean, sd), special.expit(points)[member]
    slope, run = anchor * (1 - anchor), points[member] - special.logit(anchor)
    secant = np.divide(fraction - anchor, run, out=slope + 0 * run, where=np.abs(run) > 1e-6)
    exponent, squared_secant, density = (fraction - mean) ** 2 / -2, secant**2, np.zeros_like(run)
    for scale, share in zip(SCALES, scale_weights(spread.tail[member, None]), strict=True):
        variance = (scale * np.log(2) * spread.sd[member, None]) ** 2
        top = share * weight / np.sqrt(2 * np.pi * (sd**2 + variance * slope**2))
        density += top * np.exp(np.maximum(exponent / (sd**2 + variance * squared_secant), -200))
    return np.asarray(np.add.reduceat(density, np.flatnonzero(np.diff(member, prepend=-1))))


def _seeds(members: _Members) -> Column:
    """Log ratios [group, seed] around the most precise members, so that the grid misses no narrow peak."""
    likelihood, counts = members.likelihood, members.counts[:, None]
    main = np.arange(len(likelihood.flat)), likelihood.weight.argmax(axis=1)
    anchor = _anchors(likelihood.mean[main], likelihood.sd[main])
    log_ratio_sd = likelihood.sd[main] / (anchor * (1 - anchor))
    width = np.minimum(np.hypot(log_ratio_sd, np.log(2) * members.spread.sd), 1.0)
    ranked = np.lexsort((anchor, width, np.arange(len(counts)).repeat(members.counts)))
    step, rank = np.divmod(np.arange(_SEEDS), np.minimum(counts, _SEEDED_MEMBERS))
    chosen = ranked[offsets_from(members.counts)[:-1, None] + rank]
    return np.asarray(np.clip(special.logit(anchor[chosen]) + width[chosen] * _SEED_STEPS[step], *_ENDS))
