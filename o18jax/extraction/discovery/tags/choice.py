"""Chooses among the readings that share peaks, and says how sure each choice is."""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column, text_column
from o18jax.engine.kernel import take_each
from o18jax.extraction.discovery.claims import FEWEST_PEAKS, LEAST_SCORE, LEAST_SUPPORT, winners
from o18jax.extraction.discovery.points import Points
from o18jax.extraction.discovery.species import pairs_within
from o18jax.extraction.discovery.tags.scoring import Scored, unseen_partner
from o18jax.extraction.discovery.tags.templates import LONE

_CLEAR_ODDS = 100.0  # so that wrong readings take little of the 5% by which an interval may miss
# A Fourier transform leaves side bands of under 1% beside a tall peak, up to a few units of m/z away.
_ECHO_RATIO, _ECHO_REACH = 100.0, 8.0
_POINTS_PER_ENVELOPE = 10.0  # an envelope has three or four points, and a third of them have a given charge


class Chosen(NamedTuple):
    found: Scored
    margin: Column  # the log odds against the best rival; 0 unless two channels show two peaks each


def choose(scored: Scored, points: Points, lone_share: float) -> Chosen:
    """The readings that keep their peaks, when each claims them in order of score."""
    point_count = len(points.mz)
    # A reading that is too weak to stand by itself still counts as a rival.
    found = take_each(scored, (scored.score > LEAST_SCORE) & (_is_held(scored).sum(axis=1) >= FEWEST_PEAKS))
    found = take_each(found, winners(found.score, found.support, found.members, found.charge, point_count))
    is_paired = (_by_channel(found, _is_held(found)) >= 2).sum(axis=1) >= 2
    margin = np.where(
        is_paired & ~_is_echo(found, points), _margins(found, scored, point_count, lone_share), 0.0
    )
    return Chosen(found, margin)


def alignment_of(variant: Column, margin: Column) -> Column:
    """The column `alignment`: `clear`, `uncertain`, or `light_or_heavy` for a lone envelope."""
    cases = [variant == LONE, margin > np.log(_CLEAR_ODDS)]
    return text_column(np.select(cases, ["light_or_heavy", "clear"], "uncertain"))


def _is_echo(found: Scored, points: Points) -> Column:
    """Whether a cluster may be the side bands of a far taller one, which copy its channels and elution."""
    mz, height, tolerance = (
        column[found.seed] for column in (points.mz, points.height, points.time_tolerance)
    )
    tall = np.flatnonzero(found.amounts.max(axis=1) > _ECHO_RATIO)
    source, own = pairs_within(mz[tall], mz, np.full(len(tall), _ECHO_REACH))
    source = tall[source]
    is_copy = (found.charge[own] == found.charge[source]) & (found.variant[own] == found.variant[source])
    is_copy &= np.abs(found.time[own] - found.time[source]) < tolerance[own]
    return np.isin(np.arange(len(mz)), own[is_copy & (height[source] > _ECHO_RATIO * height[own])])


def _margins(found: Scored, scored: Scored, point_count: int, lone_share: float) -> Column:
    """The log odds of each chosen reading against its best rival: another reading of one of its points.

    A channel that only one of the two has could be a lone envelope, however many peaks it has, so it is
    worth no more than that coincidence. A rival's channel is worth nothing if it has another partner.
    """
    owner, owners_channel = np.full((2, point_count + 1), -1)
    row, peak = np.nonzero(_is_held(found))
    weakest_first = np.argsort(found.support[row, peak])
    row, peak = row[weakest_first], peak[weakest_first]
    owner[found.members[row, peak]], owners_channel[found.members[row, peak]] = row, found.channel[row, peak]

    rivals = take_each(scored, owner[scored.seed] >= 0)
    own = owner[rivals.seed]
    is_same = (rivals.variant == found.variant[own]) & (np.abs(rivals.mass - found.mass[own]) < 0.5)
    is_rival = (rivals.charge == found.charge[own]) & ~is_same
    rivals, own = take_each(rivals, is_rival), own[is_rival]
    holder = np.where(_is_held(rivals), owner[rivals.members], -1)
    is_shared, is_taken = holder == own[:, None], (holder >= 0) & (found.variant[holder] != LONE)

    of_rival = rivals.score - (rivals.support * (is_taken & ~is_shared)).sum(axis=1)
    rivals = rivals._replace(support=rivals.support * (is_shared | ~is_taken))
    of_rival -= (_beyond_coincidence(rivals, lone_share) * (_by_channel(rivals, is_shared) == 0)).sum(axis=1)
    is_kept = _by_channel(rivals._replace(channel=owners_channel[rivals.members]), is_shared) > 0
    of_found = found.score[own] - (_beyond_coincidence(found, lone_share)[own] * ~is_kept).sum(axis=1)
    margin = found.score.copy()  # against there being no cluster at all
    np.minimum.at(margin, own, of_found - of_rival)
    return margin


def _beyond_coincidence(scored: Scored, lone_share: float) -> Column:
    """The support [reading, channel] beyond that of a lone envelope which lies at the right place by chance.

    Such an envelope explains all but one of the channel's peaks, and is rarer than a single point.
    """
    channels = np.arange(scored.amounts.shape[1])[:, None]
    support = np.maximum(scored.support, 0)[:, None] * (scored.channel[:, None] == channels)
    seems_lone = lone_share + (1 - lone_share) * unseen_partner(scored.amounts)
    rarity = np.log(_POINTS_PER_ENVELOPE / seems_lone)
    return np.asarray(np.maximum(support.sum(axis=2) - support.max(axis=2) - rarity, 0))


def _is_held(scored: Scored) -> Column:
    return np.asarray((scored.members >= 0) & (scored.support > LEAST_SUPPORT))


def _by_channel(scored: Scored, marked: Column) -> Column:
    """The number [reading, channel] of each channel's peaks that are marked."""
    channels = range(scored.amounts.shape[1])
    return np.column_stack([(marked & (scored.channel == channel)).sum(axis=1) for channel in channels])
