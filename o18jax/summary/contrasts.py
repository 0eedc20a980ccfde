"""What a comparison asks of the conditions, and how `--compare` spells it."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.tables import Column

ANY_DIFFERENCE = "any"


class Contrast(NamedTuple):
    """Groups of conditions whose means are compared: two by a t-test, and more by an F-test."""

    name: str
    groups: tuple[tuple[str, ...], ...]

    @classmethod
    def between(cls, *conditions: str) -> Self:
        return cls("/".join(conditions), tuple((condition,) for condition in conditions))

    @property
    def is_f_test(self) -> bool:
        return len(self.groups) > 2

    def weights(self, conditions: Sequence[str]) -> Column:
        """The weights [difference, condition] that give each group's mean less that of the last group."""
        means = np.array([np.isin(conditions, group) / len(group) for group in self.groups])
        return np.asarray(means[:-1] - means[-1])


def parse_contrast(text: str, conditions: Collection[str], pool: str | None) -> Contrast:
    """Reads `A/B`, `A+B/C`, `A/B/C` or `any`. A condition's own name may hold a slash or a plus."""
    if text.strip().casefold() == ANY_DIFFERENCE:
        if len(compared := sorted(set(conditions) - {pool})) < 2:
            raise InputError(f"--compare {text}: it needs two conditions beside a pool.")
        return Contrast.between(*compared)._replace(name=ANY_DIFFERENCE)
    readings = [groups for groups in _readings(text, conditions) if len(groups) > 1 and _are_disjoint(groups)]
    fewest = min((sum(map(len, groups)) for groups in readings), default=0)
    readings = [groups for groups in readings if sum(map(len, groups)) == fewest]  # whole names go first
    if len(readings) != 1:
        raise InputError(
            f"--compare {text}: write different conditions as A/B, as A+B/C for the mean of A and B against "
            f"C, or as A/B/C for any difference among them. The sheet has {', '.join(sorted(conditions))}."
        )
    return Contrast("/".join(map("+".join, readings[0])), readings[0])


def _readings(text: str, conditions: Collection[str]) -> Iterator[tuple[tuple[str, ...], ...]]:
    """Every way to read a text as groups of conditions, with `/` between groups and `+` within them."""
    for end in (at for at, letter in enumerate(text + "/") if letter in "/+"):
        if (name := _condition_named(text[:end], conditions)) is None:
            continue
        if end == len(text):
            yield ((name,),)
            continue
        for first, *others in _readings(text[end + 1 :], conditions):
            yield ((name, *first), *others) if text[end] == "+" else ((name,), first, *others)


def _condition_named(text: str, conditions: Collection[str]) -> str | None:
    """The condition that a text names, if need be in another letter case or beside a group's bracket."""
    text = text.strip()
    for name in (text, text.removeprefix("(").strip(), text.removesuffix(")").strip(), text.strip("() ")):
        if name in conditions:
            return name
        if len(alike := [other for other in conditions if other.casefold() == name.casefold()]) == 1:
            return alike[0]
    return None


def _are_disjoint(groups: tuple[tuple[str, ...], ...]) -> bool:
    return len(set().union(*groups)) == sum(map(len, groups))
