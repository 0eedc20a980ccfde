"""The words in which a report speaks of its label's results. No other file of the report names a label."""

from collections.abc import Collection
from typing import NamedTuple

from o18jax.data.settings import FitSettings
from o18jax.data.status import MEANINGS, OXIDATION_MEANINGS, Status


class Level(NamedTuple):
    """What a report lists and a cohort compares: proteins, sites or peptides."""

    noun: str
    table: str  # the stored table, which has a row for each name in each sample
    key: str  # the column that holds the names
    tests: str  # the stored table of comparisons
    members: str  # the column that counts what a row was combined from


PROTEINS = Level("protein", "proteins", "protein", "comparisons", "peptides")
SITES = Level("site", "sites", "site", "site_comparisons", "peptides")
PEPTIDES = Level("peptide", "peptides", "sequence", "comparisons", "ions")


class Quantity(NamedTuple):
    """A number that each ion measures: one channel over the light one, or a share."""

    title: str
    column: str
    status: str = "status"
    channel: str = "heavy"

    @property
    def columns(self) -> tuple[str, str, str]:
        """The columns of the value, and of the two ends of its interval."""
        return self.column, f"{self.column}_low", f"{self.column}_high"


class Wording(NamedTuple):
    heading: str = "18O quantification"
    section: str = "Ratios"
    quantities: tuple[Quantity, ...] = (Quantity("Heavy/light", "ratio"),)
    is_share: bool = False  # the quantity is a share within one specimen, and no ratio of two
    result: str = "ion ratio"  # what one ion gives
    typical: str = "Their median heavy/light is {:.2f}"
    change: str = "Fold change"  # what a comparison estimates
    levels: tuple[Level, ...] = (PROTEINS,)
    site_share: str = ""  # a further column of the sites, which holds a share
    meanings: dict[Status, str] = MEANINGS
    forms: tuple[str, str, str] = ("no 18O", "one 18O", "two 18O")
    incorporation: str = "In a typical heavy peptide, {:.0%} of the exchangeable oxygens are 18O."
    measured: str = "Heavy/light ratios of peptides labelled with 18O at the C-terminus"  # opens the methods
    sources: tuple[str, ...] = ()  # the label's own, as keys of `methods.SOURCES`

    @property
    def quantity(self) -> Quantity:
        """The main quantity, which the plots of ions show."""
        return self.quantities[0]


_MEDIUM = Quantity("Medium/light", "medium_ratio", "medium_status", "medium")
_ON_RESIDUES = Wording(
    levels=(SITES, PROTEINS),
    forms=("no 18O", "18O at some sites", "18O at every site"),
    measured="Heavy/light ratios of peptides with the label {label}",
)
_SHARE = _ON_RESIDUES._replace(is_share=True, change="Odds ratio", levels=(SITES, PEPTIDES))
_OXIDATION = _SHARE._replace(
    heading="Methionine oxidation",
    section="Oxidation",
    quantities=(Quantity("Oxidised", "oxidised"),),
    result="oxidised share",
    typical="A typical methionine was {:.1%} oxidised",
    meanings=OXIDATION_MEANINGS,
    measured="The shares of methionines that were oxidised before the labelling with 18O peroxide",
    sources=("bettinger",),
)
_DEAMIDATION = _SHARE._replace(
    heading="Deamidation",
    section="Artefacts",
    quantities=(Quantity("Artefact", "artefact"),),
    result="artefact share",
    typical="Of a typical site's deamidation, {:.1%} arose in the preparation",
    site_share="deamidated",
    meanings=MEANINGS
    | {
        Status.OK: "The artefact's share can be trusted.",
        Status.LIGHT_ONLY: "No 18O was detected: all was deamidated before, or the labelling failed.",
        Status.NO_SITE: "The peptide has no deamidated residue.",
    },
    measured="The shares of deamidation that arose during the preparation in 18O water",
)


def wording_for(settings: FitSettings, columns: Collection[str]) -> Wording:
    """The wording for results with these settings, whose table of ions has these columns."""
    for words in (_OXIDATION, _DEAMIDATION):
        if words.quantity.column in columns:
            return words
    words = Wording() if settings.label == FitSettings.label else _ON_RESIDUES
    if _MEDIUM.column in columns:
        measured = "Heavy/light and medium/light ratios of peptides with the label {label}"
        return words._replace(quantities=(*words.quantities, _MEDIUM), measured=measured)
    return words


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 ion" or "1,200 ions"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_verb(count: int, noun: str, singular: str, plural: str) -> str:
    """A count with its noun and the verb that agrees with it: "1 ion shows" or "2 ions show"."""
    return f"{counted(count, noun)} {singular if count == 1 else plural}"
