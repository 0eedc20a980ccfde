"""The words in which a report speaks of its label's results. No other file of the report names a label."""

from typing import NamedTuple

from o18jax.data.settings import FitSettings
from o18jax.data.status import MEANINGS, Status


class Level(NamedTuple):
    """What a report lists and a cohort compares: proteins, sites or peptides."""

    noun: str
    table: str  # the stored table, which has a row for each name in each sample
    key: str  # the column that holds the names
    tests: str  # the stored table of comparisons
    members: str  # the column that counts what a row was combined from
    compared: str = ""  # the column that the tests compare, if the levels differ in that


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
    impossible: tuple[Status, ...] = (Status.NO_SITE,)  # the statuses that no ion can have
    # The parts of a fitted cluster: the light form, any between, and the heaviest. One may be absent.
    forms: tuple[str, str, str] = ("no 18O", "one 18O", "two 18O")
    peak_axis: str = "Peak (Da above light)"
    incorporation: str = "In a typical heavy peptide, {:.0%} of the exchangeable oxygens are 18O."
    lost_label: str = "The sample is unlabelled, or the label was lost by back-exchange."
    # On a purity that the spectra cannot check, in the answers and then in the methods.
    given_purity: str = "The results rest on the given purity, {:.1%}: these spectra cannot check it."
    purity: str = "a reagent purity"
    measured: str = "Heavy/light ratios of peptides labelled with 18O at the C-terminus"  # opens the methods
    sources: tuple[str, ...] = ()  # the label's own, as keys of `methods.SOURCES`

    @property
    def quantity(self) -> Quantity:
        """The main quantity, which the plots of ions show."""
        return self.quantities[0]

    @property
    def form_styles(self) -> tuple[str, str, str]:
        """The name of the colour of each of the `forms`."""
        return "light", "medium" if len(self.quantities) > 1 else "single", "heavy"


_NO_OTHER_FORM = "The ratio's heavy or medium form was not detected. The ratio is below its upper end."
_MEDIUM = Quantity("Medium/light", "medium_ratio", "medium_status", "medium")
_ON_RESIDUES = Wording(
    levels=(SITES, PROTEINS),
    impossible=(Status.C_TERMINAL,),
    forms=("no 18O", "18O at some sites", "18O at every site"),
    measured="Heavy/light ratios of peptides with the label {label}",
)
_ONE_STEP = _ON_RESIDUES._replace(lost_label="The sample is unlabelled, or the reaction failed.")
_SHARE = _ONE_STEP._replace(is_share=True, change="Odds ratio", levels=(SITES, PEPTIDES))
_OXIDATION = _SHARE._replace(
    heading="Methionine oxidation",
    section="Oxidation",
    quantities=(Quantity("Oxidised", "oxidised"),),
    result="oxidised share",
    typical="A typical methionine was {:.1%} oxidised",
    meanings=MEANINGS
    | {
        Status.OK: "The oxidised share can be trusted.",
        Status.LIGHT_ONLY: "No 18O was detected: all was oxidised before, or the labelling failed.",
        Status.NO_SITE: "The peptide has no oxidised methionine.",
    },
    measured="The shares of methionines that were oxidised before the labelling with 18O peroxide",
    sources=("bettinger",),
)
_DEAMIDATION = _SHARE._replace(
    heading="Deamidation",
    section="Artefacts",
    quantities=(Quantity("Artefact", "artefact"),),
    result="artefact share",
    typical="Of a typical site's deamidation, {:.1%} arose in the preparation",
    levels=(SITES._replace(compared="deamidated"), PEPTIDES._replace(compared="artefact")),
    site_share="deamidated",
    impossible=(Status.C_TERMINAL, Status.LIGHT_ONLY, Status.HEAVY_ONLY),
    forms=("deamidated before", "some sites of each", "in the digestion"),
    peak_axis="Peak (Da above no 18O)",
    meanings=MEANINGS
    | {
        Status.OK: "The artefact's share can be trusted.",
        Status.NO_SITE: "The peptide has no deamidated residue. Its amount counts towards its sites' totals.",
    },
    measured="The shares of deamidation that arose during the preparation in 18O water",
)
_OF_SHARES = {words.quantity.column: words for words in (_OXIDATION, _DEAMIDATION)}
_TAG = Wording(
    meanings=MEANINGS
    | {
        Status.NO_SITE: "The peptide has no site at which the channels differ.",
        Status.LOW_INCORPORATION: "Too little of the heavy sample is labelled to tell it apart.",
    },
    impossible=(Status.C_TERMINAL, Status.LOW_INCORPORATION),
    forms=("light", "", "heavy"),
    lost_label="The sample is unlabelled, or --label names other channels than it has.",
    given_purity="The culture is taken to be {:.1%} labelled: a mixture cannot check that.",
    purity="a labelled share of the culture",
    measured=_ON_RESIDUES.measured,
)


def wording_for(settings: FitSettings) -> Wording:
    """The wording for results with these settings, by their label's readout and traits."""
    label = settings.labelling
    if label.readout.is_share:
        return _OF_SHARES[label.readout.column]
    if label.uses_18o:
        return Wording() if not label.residues else _ON_RESIDUES if label.exchanging else _ONE_STEP
    words = _TAG._replace(heading=f"Quantification with {label.method} labels")
    if label.why_not_purity():
        words = words._replace(given_purity="")
    if "medium" not in label.channels:
        return words
    return words._replace(
        quantities=(*words.quantities, _MEDIUM),
        forms=("light", "medium", "heavy"),
        meanings=words.meanings | {Status.LIGHT_ONLY: _NO_OTHER_FORM},
        measured="Heavy/light and medium/light ratios of peptides with the label {label}",
    )


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 ion" or "1,200 ions"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_verb(count: int, noun: str, singular: str, plural: str) -> str:
    """A count with its noun and the verb that agrees with it: "1 ion shows" or "2 ions show"."""
    return f"{counted(count, noun)} {singular if count == 1 else plural}"
