"""A cohort's runs and samples, as its sample sheet describes them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from o18jax.chemistry.label import THREE_CHANNELS, TWO_CHANNELS

T = TypeVar("T")

BATCH = "batch"
# A reference's whole name, as `ref` or `Pool 2`. `refractory` and `standard diet` are ordinary conditions.
_REFERENCE = re.compile(
    r"(?i)(?:ref|reference|pool|pooled|standard)(?:[\s_.-]*(?:ref|reference|pool|standard|sample|mix|\d))*"
)


class Covariate(NamedTuple):
    """What a column such as `batch` or `age` says of one sample's channels: a number, or a level's name."""

    name: str
    light: float | str
    heavy: float | str
    medium: float | str | None = None  # None without such a channel

    @classmethod
    def of(cls, name: str, values: Sequence[float | str]) -> Self:
        """The covariate with these values, from the lightest channel to the heaviest."""
        return cls(name, values[0], values[-1], *values[1:-1])

    @property
    def values(self) -> tuple[float | str, ...]:
        return (self.light, self.heavy) if self.medium is None else (self.light, self.medium, self.heavy)


class Channels(NamedTuple):
    """What the channels of one sample hold. All but the conditions may be unknown, and then are empty.

    The properties list the channels from the lightest to the heaviest.
    """

    light: str  # the condition in each channel
    heavy: str
    light_source: str = ""  # the biological specimen, such as one biopsy
    heavy_source: str = ""
    light_subject: str = ""  # the individual from whom the specimen was taken
    heavy_subject: str = ""
    covariates: tuple[Covariate, ...] = ()
    medium: str | None = None  # None without such a channel
    medium_source: str = ""
    medium_subject: str = ""

    @classmethod
    def of(
        cls,
        conditions: Sequence[str],
        sources: Sequence[str],
        subjects: Sequence[str],
        covariates: Iterable[Covariate] = (),
    ) -> Self:
        """The sample whose two or three channels hold these, from the lightest to the heaviest."""
        light, *between, heavy = zip(conditions, sources, subjects, strict=True)
        medium = between[0] if between else (None, "", "")
        return cls(light[0], heavy[0], light[1], heavy[1], light[2], heavy[2], tuple(covariates), *medium)

    @property
    def names(self) -> tuple[str, ...]:
        return TWO_CHANNELS if self.medium is None else THREE_CHANNELS

    @property
    def conditions(self) -> tuple[str, ...]:
        return tuple(getattr(self, channel) for channel in self.names)

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(getattr(self, f"{channel}_source") for channel in self.names)

    @property
    def subjects(self) -> tuple[str, ...]:
        return tuple(getattr(self, f"{channel}_subject") for channel in self.names)

    def specimens(self, sample: str) -> tuple[str, ...]:
        """The name of each channel's specimen.

        Without sources, a subject has one specimen in each condition. Without subjects either, each channel
        holds a specimen of its own.
        """
        if self.light_source or not any(self.subjects):
            return tuple(
                own or f"{sample}\t{name}" for own, name in zip(self.sources, self.names, strict=True)
            )
        others = "+".join(sorted(set(self.subjects) - {""}))
        held = zip(self.subjects, self.conditions, strict=True)
        return tuple(f"{subject or others}\t{condition}" for subject, condition in held)


Samples = Mapping[str, Channels]  # by the sample's name


class Entry(NamedTuple):
    name: str  # unique in the cohort
    run: Path
    ids: Path | None
    sample: str  # fractions and injections of one mixture share it
    channels: Channels  # if a run holds one specimen, both conditions are the sample's
    fraction: str = ""
    enzyme: str = ""  # empty if the sheet names none


def by_ratio(held: Sequence[Sequence[T]]) -> list[tuple[T, T]]:
    """What the light and the other channel of each ratio hold, from what each sample's channels hold.

    Every sample's heavy/light comes first, and then any medium/light. The tests keep ratios in this order.
    """
    return [(own[0], own[channel]) for channel in range(len(held[0]) - 1, 0, -1) for own in held]


def is_named_as_pool(condition: str) -> bool:
    return bool(_REFERENCE.fullmatch(condition))


def holds_only_a_pool(channels: Channels) -> bool:
    return len(set(channels.conditions)) == 1 and is_named_as_pool(channels.light)


def common_reference(mixtures: Iterable[Channels]) -> str | None:
    """The condition that every mixture holds once, if it faces several others or is named as a reference.

    A mixture of the reference with itself, as is run for quality control, may be among them.
    With three channels, every mixture may hold several conditions. The name then decides, or a lone source.
    """
    mixtures = list(mixtures)
    shared = sorted(set.intersection(*(set(channels.conditions) for channels in mixtures)))
    held = [channels.conditions for channels in mixtures if not holds_only_a_pool(channels)]
    others = len(set().union(*held)) - 1
    candidates = [name for name in shared if others > 1 or is_named_as_pool(name)]
    if len(candidates) > 1 and others > 1:
        candidates = [name for name in candidates if _is_pool(name, mixtures)]
    is_clear = bool(held) and len(candidates) == 1 and all(own.count(candidates[0]) == 1 for own in held)
    return candidates[0] if is_clear else None


def pooled_reference(samples: Samples) -> str | None:
    """The common reference, if its name or its one source shows it to be a mere pool."""
    reference = common_reference(samples.values())
    return reference if reference is not None and _is_pool(reference, samples.values()) else None


def _is_pool(condition: str, mixtures: Iterable[Channels]) -> bool:
    sources = {own.sources[own.conditions.index(condition)] for own in mixtures}
    return is_named_as_pool(condition) or (len(sources) == 1 and all(sources))


def replicate_counts(samples: Samples) -> dict[str, int]:
    """Each condition's number of biological replicates: of subjects if they are named, else of specimens."""
    replicates = defaultdict[str, set[str]](set)
    for sample, channels in samples.items():
        held = zip(channels.conditions, channels.subjects, channels.specimens(sample), strict=True)
        for condition, subject, specimen in held:
            replicates[condition].add(subject or specimen)
    return {condition: len(own) for condition, own in replicates.items()}
