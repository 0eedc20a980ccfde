"""Finds a tag's sites in a peptide, however a search engine wrote them.

A site is known by its mass, so any name, formula or stack of parts serves. The mass is that of a channel's
whole form, or its excess over a light form that is fixed, and written or not.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from o18jax.chemistry.modifications import (
    N_TERMINUS,
    by_mass,
    mass_group,
    nearest_usual,
    plain_modification,
    rounding_of,
)
from o18jax.chemistry.peptide import Peptide, sites_at, unmodified_mass
from o18jax.chemistry.regulated import regulated_name
from o18jax.chemistry.unimod import Group

_TOLERANCE = 0.004  # Da, of a mass with three decimals or more
_ROUGHEST_SUM = 0.06  # Da; with more room, almost any mass would be a tag plus some usual modification
_MOST_PARTS = 4  # of a stack on one residue
# What blocks an N-terminus, where an engine writes it on the first residue: acetyl, formyl, carbamyl, the
# losses of a cyclisation, and the sums of a cyclised alkylated C and of an acetylated oxidised M.
_BLOCKING = (42.0106, 27.9949, 43.0058, -17.0265, -18.0106, 39.9949, 58.0055)

Placed = tuple[int, Group]  # a position, and a modification there


class TagSite(NamedTuple):
    """One kind of site of a tag."""

    place: str  # a residue's letter, or `N_TERMINUS`
    forms: tuple[Group, ...]  # what each channel adds there, each named by its ProForma formula
    is_metabolic: bool = False  # the residue itself is labelled, so another modification does not block it
    only_if_written: bool = False  # a rare kind, which is never assumed
    first_residue: str = ""  # the residue that a peptide must begin with to have this site, if any


class WrittenTag(NamedTuple):
    kind: int
    position: int
    channel: int
    is_whole: bool  # False if only the excess over the light form is written


class Tags(NamedTuple):
    """What a peptide shows of a tag."""

    untagged: Peptide  # without any of the tag's forms
    counts: tuple[int, ...]  # of the sites of each kind
    written: tuple[WrittenTag, ...]

    @property
    def channel(self) -> int:
        """The heaviest channel that is written."""
        return max((tag.channel for tag in self.written), default=0)


class _Reading(NamedTuple):
    channel: int
    is_whole: bool
    used: tuple[Placed, ...]
    rest: tuple[Placed, ...] = ()  # another modification that was summed with the tag


@lru_cache(maxsize=1 << 16)
def read_tags(peptide: Peptide, kinds: tuple[TagSite, ...]) -> Tags:
    """The peptide's sites. They are those that carry a tag, or all free ones if no whole tag is written."""
    peptide = peptide.literal
    letters, left, written = peptide.residues, list(peptide.modifications), list[WrittenTag]()

    def take(reading: _Reading, *sites: tuple[int, int]) -> None:
        for part in reading.used:
            left.remove(part)
        left.extend(reading.rest)
        written.extend(WrittenTag(*site, reading.channel, reading.is_whole) for site in sites)

    sites = [(number, at) for number, kind in enumerate(kinds) for at in _positions(peptide, kind)]
    twins, in_front = _first_twins(sites, kinds), [part for part in left if part[0] <= 1]
    doubled = _read(kinds[twins[0][0]], in_front, letters, times=2) if twins else None
    if doubled and len(doubled.used) == len(in_front):
        take(doubled, *twins)
    # The residues come first, so that a first K keeps its own tag.
    for number, at in sorted(sites, key=lambda site: site[1] == 0) if left else ():
        if all(tag.position != at for tag in written) and (reading := _at(kinds[number], at, left, letters)):
            take(reading, (number, at))

    untagged = peptide._replace(modifications=tuple(sorted((at, _tidied(own)) for at, own in left)))
    is_unwritten = not any(tag.is_whole and not kinds[tag.kind].is_metabolic for tag in written)
    counted = {tag.position: tag.kind for tag in written}
    for number, at in _free_sites(untagged, kinds):
        if is_unwritten or kinds[number].is_metabolic:
            counted.setdefault(at, number)
    return Tags(untagged, tuple(map([*counted.values()].count, range(len(kinds)))), tuple(written))


def with_tags(peptide: Peptide, kinds: tuple[TagSite, ...], channel: int) -> Peptide:
    """The peptide with one channel's mass written on each free site."""
    forms = [(at, kinds[number].forms[channel].mass) for number, at in _free_sites(peptide, kinds)]
    tags = [(at, mass_group(mass)) for at, mass in forms if mass]
    return peptide._replace(modifications=tuple(sorted([*peptide.modifications, *tags])))


def _positions(peptide: Peptide, kind: TagSite) -> list[int]:
    if not peptide.residues.startswith(kind.first_residue):
        return []
    if kind.place == N_TERMINUS:
        return [0]
    return [at for at, letter in enumerate(peptide.residues, 1) if letter == kind.place]


def _free_sites(peptide: Peptide, kinds: tuple[TagSite, ...]) -> list[tuple[int, int]]:
    """The kind and position of each site that takes the tag, in a peptide that is written without it."""
    blocked = {at for at, _ in peptide.modifications}
    on_first = [group.mass for at, group in peptide.modifications if at == 1 and peptide.residues[0] != "K"]
    if any(abs(mass - known) < 0.01 for mass in on_first for known in _BLOCKING):
        blocked.add(0)
    return [
        (number, at)
        for number, kind in enumerate(kinds)
        for at in _positions(peptide, kind)
        if not kind.only_if_written and (kind.is_metabolic or at not in blocked)
    ]


def _first_twins(sites: list[tuple[int, int]], kinds: tuple[TagSite, ...]) -> tuple[tuple[int, int], ...]:
    """The sites of the N-terminus and of the first residue, if both take the same tag. Otherwise nothing."""
    pairs = combinations(sorted((site for site in sites if site[1] <= 1), key=lambda site: site[1]), 2)
    return next((pair for pair in pairs if kinds[pair[0][0]].forms == kinds[pair[1][0]].forms), ())


def _at(kind: TagSite, position: int, groups: list[Placed], letters: str) -> _Reading | None:
    """The tag of one site. An engine may write it on the neighbouring residue or terminus instead."""
    own = [part for part in groups if part[0] == position]
    if reading := _read(kind, own, letters) or (kind.is_metabolic and _in_sum(kind, own, letters)):
        return reading
    if position == 0 and not own:
        on_first = [part for part in groups if part[0] == 1]
        return _read(kind, on_first, letters) or _in_sum(kind, on_first, letters)
    if position == len(letters):
        return _read(kind, [part for part in groups if part[0] > position], letters)
    return None


def _read(kind: TagSite, groups: list[Placed], letters: str, times: int = 1) -> _Reading | None:
    """The channel whose mass, so many times over, is that of the most of these modifications together."""
    for count in range(min(len(groups), _MOST_PARTS), 0, -1):
        for parts in combinations(groups[:_MOST_PARTS], count):
            mass, room = sum(own.mass for _, own in parts), sum(_room(part, letters) for part in parts)
            error, channel, is_whole = min((abs(mass - times * own), *rest) for own, *rest in _masses(kind))
            if error < room:
                return _Reading(int(channel), bool(is_whole), parts)
    return None


def _in_sum(kind: TagSite, groups: list[Placed], letters: str) -> _Reading | None:
    """The tag in one mass that is its sum with a usual modification, as K +50.025 is K8 with an acetyl."""
    for at, group in groups:
        room = min(_room((at, group), letters), _ROUGHEST_SUM)
        is_usual = abs(nearest_usual(group.mass, (0,))[0].mass - group.mass) < room
        if is_usual or regulated_name(letters[at - 1], group.mass):
            continue
        for mass, channel, is_whole in _masses(kind):
            other = plain_modification(group.mass - mass, room)
            # A residue that is no site of this kind can have only those modifications that are common on it.
            if other and (
                kind.is_metabolic or not by_mass(other.mass, sites_at(letters, at))[0].is_bare_mass
            ):
                return _Reading(channel, is_whole, ((at, group),), ((at, other),))
    return None


def _masses(kind: TagSite) -> Iterator[tuple[float, int, bool]]:
    """Each mass by which a channel may be written, with the channel and whether it is the whole form."""
    for channel, form in enumerate(kind.forms):
        if form.mass:
            yield form.mass, channel, True
        if kind.forms[0].mass and (excess := form.mass - kind.forms[0].mass):
            yield excess, channel, False


def _room(part: Placed, letters: str) -> float:
    """The daltons by which a modification's mass may differ from the one that it stands for."""
    at, group = part
    return max(rounding_of(group.mass, unmodified_mass(letters, at)) * group.is_bare_mass, _TOLERANCE)


@lru_cache(maxsize=4096)
def _tidied(group: Group) -> Group:
    """A usual modification by its name, so that it reads the same whether or not it came out of a sum."""
    room = min(max(rounding_of(group.mass), 0.002), 0.011)
    return (plain_modification(group.mass, room) or group) if group.is_bare_mass else group
