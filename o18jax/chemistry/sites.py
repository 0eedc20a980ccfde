"""How an ion's labelled oxygens shift its isotope pattern: the design matrix of every model.

A *site* is one oxygen that the label can replace. Once it has reacted it is a draw from the reagent; until
then it is 16O. A *state* is the set of molecules with the same number of reacted sites, and each state is one
column of the design matrix. A *form* is the set with the same number of 18O atoms, as a spectrum shows it.

These functions use only arithmetic, so they serve NumPy on the host and JAX on the device alike.
"""

from collections.abc import Sequence
from math import comb
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value", bound=Any)

MAX_EXCHANGE = 20.0  # reactions per molecule
_NATURAL_PEAKS = 6  # how many isotope peaks of the heaviest form are read


class Water(NamedTuple):
    """Shares of the heavy oxygens in the labelling water or peroxide. The rest is 16O."""

    o18: Any = 1.0
    o17: Any = 0.0


class Sites(NamedTuple):
    """The sites of one ion. Ions with equal sites have design matrices of one shape."""

    exchanging: int = 0  # in the heavy sample, a share `reacted` of these has reacted
    one_step: int = 0  # in the heavy sample, all of these have
    independent: bool = False  # each site is light or heavy on its own, rather than the whole molecule

    @property
    def total(self) -> int:
        return self.exchanging + self.one_step

    @property
    def shift(self) -> int:
        """How many peaks the fully labelled form lies above the light one."""
        return 2 * self.total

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


CARBOXYL = Sites(exchanging=2)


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
