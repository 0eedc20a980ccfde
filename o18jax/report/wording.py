"""The words in which a report speaks of its label's results."""

from typing import NamedTuple

from o18jax.data.settings import FitSettings
from o18jax.data.status import MEANINGS, OXIDATION_MEANINGS, Status


class Wording(NamedTuple):
    heading: str = "18O quantification"
    section: str = "Ratios"
    value: str = "Heavy/light"  # the name of the quantity that an ion measures
    columns: tuple[str, str, str] = ("ratio", "ratio_low", "ratio_high")  # the value and its interval
    listed: str = "protein"  # what the page lists, and a cohort compares
    key: str = "protein"  # the column that names a listed row
    member: str = "peptide"  # what a listed row is combined from
    meanings: dict[Status, str] = MEANINGS
    forms: tuple[str, str, str] = ("no 18O", "one 18O", "two 18O")


_OXIDATION = Wording(
    heading="Methionine oxidation",
    section="Oxidation",
    value="Oxidised",
    columns=("oxidised", "oxidised_low", "oxidised_high"),
    listed="peptide",
    key="sequence",
    member="ion",
    meanings=OXIDATION_MEANINGS,
)


def wording_for(settings: FitSettings) -> Wording:
    if settings.label == FitSettings.label:
        return Wording()
    words = _OXIDATION if settings.labelling.oxidation else Wording()
    return words._replace(forms=("no 18O", "18O at some sites", "18O at every site"))
