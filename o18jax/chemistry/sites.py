"""How an ion's labelled sites shift its isotope pattern: the shape of every model's design matrix.

For 18O, a *site* is one oxygen that the label can replace. Once it has reacted it is a draw from the reagent;
until then it is 16O. A *state* is the set of molecules with the same number of reacted sites, and each state
is one column of the design matrix. A *form* is the set with the same number of 18O atoms, as a spectrum shows
it. For a tag, each channel is one state and one form.

These functions use only arithmetic, so they serve NumPy on the host and JAX on the device alike.
"""

from collections.abc import Callable, Sequence
from math import comb
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value", bound=Any)

MAX_EXCHANGE = 20.0  # reactions per molecule
_NATURAL_PEAKS = 6  # how many isotope peaks of the heaviest form are read
WIDEST_GAP = _NATURAL_PEAKS + 2  # between two channels, no more peaks are read than these and two below


class Water(NamedTuple):
    """Shares of the heavy oxygens in the labelling water or peroxide. The rest is 16O."""

    o18: Any = 1.0
    o17: Any = 0.0


class OxygenSites(NamedTuple):
    """The 18O sites of one ion. Ions with equal sites have design matrices of one shape."""

    exchanging: int = 0  # in the heavy sample, a share `reacted` of these has reacted
    one_step: int = 0  # in the heavy sample, all of these have
    independent: bool = False  # each site is light or heavy on its own, rather than the whole molecule
    background: int = 0  # these exchange in both samples alike, and so belong to the pattern of every state

    @property
    def total(self) -> int:
        return self.exchanging + self.one_step

    @property
    def atoms(self) -> int:
        """The most atoms of 18O that a molecule can have."""
        return self.total + self.background

    @property
    def shift(self) -> int:
        """The peak at which the fully labelled form begins."""
        return 2 * self.atoms

    @property
    def starts(self) -> tuple[int, ...]:
        """The peak at which each channel's main form begins."""
        return 2 * self.background, self.shift

    @property
    def compared(self) -> tuple[int, int]:
        """The `starts` of the two channels whose ratio is fitted."""
        return 2 * self.background, self.shift

    @property
    def bystanders(self) -> int:
        """How many of the last states belong to neither of the compared channels."""
        return 0

    @property
    def comparisons(self) -> tuple["OxygenSites", ...]:
        """The sites for each ratio that is fitted: heavy over light, and then any medium over light."""
        return (self,)

    @property
    def peaks(self) -> int:
        return self.shift + _NATURAL_PEAKS

    @property
    def hides_heavy(self) -> bool:
        """Whether some heavy molecules have no reacted site, and so look light."""
        return not self.one_step and not self.independent

    @property
    def states(self) -> tuple[int, ...]:
        """The number of reacted sites in each state."""
        if self.independent or self.hides_heavy:
            return tuple(range(self.total + 1))
        return (0, *range(self.one_step, self.total + 1))

    def columns(self, pattern: Value, with_site: Callable[[Value], Value]) -> list[Value]:
        """The design's columns from an `Envelope.design`. `with_site` adds one reacted site to a pattern."""
        by_reacted = [pattern]
        for _ in range(self.total):
            by_reacted.append(with_site(by_reacted[-1]))
        return [by_reacted[count] for count in self.states]

    def state_amounts(self, light: Value, heavy: Value, reacted: Any) -> list[Value]:
        if self.independent:
            whole = light + heavy
            return [whole * share for share in binomial(self.total, heavy / (whole + (whole == 0)))]
        first, *others = (heavy * share for share in binomial(self.exchanging, reacted))
        return [light + first, *others] if self.hides_heavy else [light, first, *others]

    def shift_amounts(self, light: Value, heavy: Value, reacted: Any, water: Water) -> list[Value]:
        """Amounts of the molecules that are heavier by 0, 1, 2... daltons."""
        if self.independent:
            whole = light + heavy
            site = site_shares(heavy / (whole + (whole == 0)), water)
            return [whole * share for share in repeated(site, self.total)]
        first, *others = (heavy * share for share in self.shift_shares(reacted, water))
        return [light + first, *others]

    def shift_shares(self, reacted: Any, water: Water) -> list[Any]:
        """Shares of the heavy sample's molecules that are heavier by 0, 1, 2... daltons."""
        return convolve(
            repeated(site_shares(reacted, water), self.exchanging),
            repeated(site_shares(1.0, water), self.one_step),
        )

    def form_amounts(self, light: Value, heavy: Value, incorporation: Any, purity: Any = 1.0) -> list[Value]:
        """Amounts of the forms with 0, 1, 2... atoms of 18O. The purity matters only to one-step sites."""
        return self.shift_amounts(light, heavy, incorporation / purity, Water(purity))[::2]


class TagSites(NamedTuple):
    """Where the channels of a tagged ion lie among its peaks. Its members mean what those of 18O sites do.

    Channels that are far apart have `WIDEST_GAP` peaks between their starts, whatever their distance. So ions
    with any number of tags share a few shapes. To a model, the tags of a molecule are one one-step site.
    """

    starts: tuple[int, ...]
    satellite: int = 0  # further peaks after the heaviest channel, where converted residues show
    numerator: int = -1  # the channel that is compared with the light one

    @property
    def shift(self) -> int:
        return self.starts[-1]

    @property
    def peaks(self) -> int:
        return self.shift + _NATURAL_PEAKS + self.satellite

    @property
    def compared(self) -> tuple[int, int]:
        return 0, self.starts[self.numerator]

    @property
    def bystanders(self) -> int:
        return len(self.starts) - 2

    @property
    def comparisons(self) -> tuple["TagSites", ...]:
        return (self, self._replace(numerator=1)) if self.bystanders else (self,)

    @property
    def states(self) -> tuple[int, ...]:
        return (0, 1) + (1,) * self.bystanders

    @property
    def one_step(self) -> int:
        return 1

    @property
    def exchanging(self) -> int:
        return 0

    @property
    def independent(self) -> bool:
        return False

    @property
    def total(self) -> int:
        return 1

    @property
    def background(self) -> int:
        return 0

    @property
    def hides_heavy(self) -> bool:
        return False

    def columns(self, pattern: Value, with_site: Callable[[Value], Value]) -> list[Value]:
        light, *heavier = pattern
        return [light, heavier.pop(-1 if self.numerator < 0 else self.numerator - 1), *heavier]

    def state_amounts(self, light: Value, heavy: Value, reacted: Any) -> list[Value]:
        return [light, heavy]


Sites = OxygenSites | TagSites
CARBOXYL = OxygenSites(exchanging=2)


def site_shares(reacted: Any, water: Water) -> list[Any]:
    """Shares of 16O, 17O and 18O at one site."""
    o17, o18 = reacted * water.o17, reacted * water.o18
    return [1 - o17 - o18, o17, o18]


def binomial(count: int, share: Any) -> list[Any]:
    return [comb(count, k) * share**k * (1 - share) ** (count - k) for k in range(count + 1)]


def repeated(shares: Sequence[Any], times: int) -> list[Any]:
    """The distribution of the sum of `times` independent draws from `shares`."""
    return list(shares) if times == 1 else convolve(repeated(shares, times - 1), shares) if times else [1.0]


def convolve(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    return [
        sum(first[i] * second[k - i] for i in range(len(first)) if 0 <= k - i < len(second))
        for k in range(len(first) + len(second) - 1)
    ]
