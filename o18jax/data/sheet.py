"""A cohort's runs and samples, as its sample sheet describes them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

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


class Channels(NamedTuple):
    """What the two channels of one sample hold. All but the conditions may be unknown, and then are empty."""

    light: str  # the condition in each channel
    heavy: str
    light_source: str = ""  # the biological specimen, such as one biopsy
    heavy_source: str = ""
    light_subject: str = ""  # the individual from whom the specimen was taken
    heavy_subject: str = ""
    covariates: tuple[Covariate, ...] = ()

    @property
    def conditions(self) -> tuple[str, str]:
        return self.light, self.heavy

    @property
    def sources(self) -> tuple[str, str]:
        return self.light_source, self.heavy_source

    @property
    def subjects(self) -> tuple[str, str]:
        return self.light_subject, self.heavy_subject

    def specimens(self, sample: str) -> tuple[str, str]:
        """The names of the light and the heavy specimen.

        Without sources, a subject has one specimen in each condition. Without subjects either, each channel
        holds a specimen of its own.
        """
        if self.light_source or not any(self.subjects):
            return self.light_source or f"{sample}\tlight", self.heavy_source or f"{sample}\theavy"
        light, heavy = self.light_subject or self.heavy_subject, self.heavy_subject or self.light_subject
        return f"{light}\t{self.light}", f"{heavy}\t{self.heavy}"


Samples = Mapping[str, Channels]  # by the sample's name


class Entry(NamedTuple):
    name: str  # unique in the cohort
    run: Path
    ids: Path | None
    sample: str  # fractions and injections of one mixture share it
    channels: Channels  # with oxidation, both conditions are the sample's
    fraction: str = ""
    enzyme: str = ""  # empty if the sheet names none


def common_reference(mixtures: Iterable[Channels]) -> str | None:
    """The condition that every mixture holds, if it faces several others or is named as a reference."""
    pairs = [set(channels.conditions) for channels in mixtures]
    shared, others = set.intersection(*pairs), len(set.union(*pairs)) - 1
    candidates = [name for name in sorted(shared) if others > 1 or _REFERENCE.fullmatch(name)]
    return candidates[0] if len(candidates) == 1 and all(len(pair) == 2 for pair in pairs) else None


def pooled_reference(samples: Samples) -> str | None:
    """The common reference, if its name or its one source shows it to be a mere pool."""
    if (reference := common_reference(samples.values())) is None:
        return None
    sources = {own.sources[own.conditions.index(reference)] for own in samples.values()}
    return reference if _REFERENCE.fullmatch(reference) or (len(sources) == 1 and all(sources)) else None


def replicate_counts(samples: Samples) -> dict[str, int]:
    """Each condition's number of biological replicates: of subjects if they are named, else of specimens."""
    replicates = defaultdict[str, set[str]](set)
    for sample, channels in samples.items():
        held = zip(channels.conditions, channels.subjects, channels.specimens(sample), strict=True)
        for condition, subject, specimen in held:
            replicates[condition].add(subject or specimen)
    return {condition: len(own) for condition, own in replicates.items()}
