"""The designs of simulated cohorts: which specimens are mixed, and what moves their proteins."""

from collections.abc import Callable
from typing import NamedTuple

from o18jax.data.sheet import BATCH, Channels, Covariate

CONTROL, TREATED, OTHER, POOL = "control", "treated", "other", "pool"


class Specimen(NamedTuple):
    condition: str
    subject: str = ""


class CohortDesign(NamedTuple):
    mixture: Callable[[int, int], Channels]  # by the sample's number from 0, and the number of samples
    medium: Callable[[int, int], Specimen]  # what a third channel adds to that mixture
    batch_sd: float = 0.0  # log2: of each protein's effect in each batch
    subject_sd: float = 0.0  # log2: of each protein's level in each subject
    changes_sites: bool = False  # one site of a changed protein rises fourfold, and the protein stays


def _swaps(number: int, _: int) -> Channels:
    return Channels(TREATED, CONTROL) if number % 2 else Channels(CONTROL, TREATED)


def _batches(number: int, count: int) -> Channels:
    """Two uneven batches.

    The second has three quarters of the treated samples, and a quarter of the others.
    """
    share = (number // 2 + 0.5) / ((count + 1) // 2)
    batch = "second" if share > (0.75 if number % 2 else 0.25) else "first"
    return Channels(POOL, CONTROL if number % 2 else TREATED, covariates=(Covariate(BATCH, batch, batch),))


def _paired(number: int, _: int) -> Channels:
    return Channels(POOL, CONTROL if number % 2 else TREATED, heavy_subject=f"patient{number // 2 + 1}")


def _three_conditions(number: int, _: int) -> Channels:
    return Channels(POOL, (TREATED, CONTROL, OTHER)[number % 3])


def _swapped_medium(number: int, _: int) -> Specimen:
    return Specimen(TREATED if (number + 1) // 2 % 2 else CONTROL)


def _batched_medium(number: int, count: int) -> Specimen:
    """The heavy channel's condition, so that the batches stay uneven."""
    return Specimen(_batches(number, count).heavy)


def _paired_medium(number: int, count: int) -> Specimen:
    """Further patients, in the condition that the heavy channel lacks."""
    return Specimen(TREATED if number % 2 else CONTROL, f"patient{(count + 1) // 2 + number // 2 + 1}")


def _next_condition(number: int, count: int) -> Specimen:
    return Specimen(_three_conditions(number + 1, count).heavy)


DEFAULT_DESIGN = "swaps"
DESIGNS = {
    DEFAULT_DESIGN: CohortDesign(_swaps, _swapped_medium),
    "batches": CohortDesign(_batches, _batched_medium, batch_sd=0.5),
    "paired": CohortDesign(_paired, _paired_medium, subject_sd=0.8),
    "three-conditions": CohortDesign(_three_conditions, _next_condition),
    "sites": CohortDesign(_swaps, _swapped_medium, changes_sites=True),
}
