"""A cohort's design as matrices. With [h - l] for the heavy channel's less the light one's, a sample measures

    y = condition[h - l] + subject[h - l] + covariates + label effect + specimen[h - l] + error          (S4)

The specimens are random, with the biological variance. The error has the variance of the protein's own
measurement, plus a technical one.

With three channels a sample measures two ratios, each of which is a row of the matrices, in the order of
`by_ratio`. The medium channel has a label effect of its own. The two ratios share the light channel's
specimen, and also its part of the error (see `rotation.py`).

If most subjects gave specimens in several conditions, they are fixed blocks, as in a paired test.
Otherwise, and for a comparison between different subjects, each subject is random, in its specimens' place.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from o18jax.data.sheet import BATCH, Samples, by_ratio, common_reference, pooled_reference
from o18jax.data.tables import Column, group_numbers, text_column
from o18jax.summary.contrasts import Contrast

Pairs = Sequence[tuple[str, str]]  # a name for the light and for the other channel of each ratio


class Term(NamedTuple):
    """The columns of the design matrix that stand for one covariate."""

    name: str
    values: Column  # [sample, column]
    sign: Column  # [sample]: -1 where the values describe a specimen in the light channel, or 0 if in neither

    def centred(self, seen: Column) -> Column:
        """The columns [protein, sample, column], centred on the samples [protein, sample] with a value.

        A change is then that at the covariate's mean, also where each mixture measures the change directly.
        """
        mean = seen @ self.values / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        centred = self.values - mean[:, None]
        return np.asarray(self.sign[:, None] * np.where(np.abs(centred) > 1e-9, centred, 0.0))


class Block(NamedTuple):
    """Sets of k samples each, which share specimens or subjects among themselves and with no others."""

    samples: Column  # [set, k]
    shared_specimens: Column  # [set, k, k]: Z Z', where Z is the specimens' design matrix
    shared_subjects: Column  # the same for the subjects that are fixed
    partners: Column  # [set, k, k]: 1 in the row of a medium/light and the column of its sample's heavy/light


class Design(NamedTuple):
    conditions: Column  # [sample, condition], followed by any covariates that differ between the channels
    terms: list[Term]  # the other covariates
    subjects: Column  # [sample, subject]: the fixed blocks, which `Rotation` projects out
    specimens: Column  # [sample, specimen]: the random effects
    weights: Column  # [difference, column of `conditions`]: what is tested
    lone: Column  # [column of `conditions`]: whether the condition has only one specimen
    pair: Column  # [sample]: a number for each distinct pair, or trio, of specimens
    sides: list[Column]  # for each compared group of conditions, which specimens [sample, specimen] it has
    is_paired: bool
    channels: Column  # [sample, channel]: 1 for the ratio's own channel, which is heavy or medium

    @classmethod
    def of(cls, samples: Samples, contrast: Contrast) -> Self:
        paired = cls._of(samples, contrast, paired=True)
        if paired.is_paired and paired._replace(terms=[]).is_estimable:
            return paired
        return cls._of(samples, contrast, paired=False)

    @classmethod
    def _of(cls, samples: Samples, contrast: Contrast, *, paired: bool) -> Self:
        held = by_ratio([channels.conditions for channels in samples.values()])
        subjects = by_ratio([channels.subjects for channels in samples.values()])
        mixed = _units(samples, by_subject=not paired)
        units, channels = by_ratio(mixed), np.eye(len(mixed[0]) - 1).repeat(len(samples), axis=0)
        units_in, subjects_in = _by_condition(held, units), _by_condition(held, subjects)
        conditions = sorted({*units_in, *set().union(*contrast.groups)})
        # A condition's only specimen, such as a pool, is confounded with it and gets no random effect.
        random = {name for own in units_in.values() if len(own) > 1 for name in own}
        everyone = set().union(*subjects_in.values())
        # A subject in one condition says nothing within a block, so blocks are for designs with few of those.
        seen_in = Counter(name for own in subjects_in.values() for name in own)
        compared = set().union(*(subjects_in[name] for group in contrast.groups for name in group))
        paired = paired and 2 * sum(seen_in[name] > 1 for name in compared) > len(compared)
        terms, differences = _covariate_terms(samples, channels)
        unweighted = (0, differences.shape[1])
        return cls(
            conditions=np.hstack([_incidence(held, conditions), differences]),
            terms=terms,
            subjects=_incidence(subjects, sorted(everyone) if paired else []),
            specimens=_incidence(units, sorted(random)),
            weights=np.pad(contrast.weights(conditions), ((0, 0), unweighted)),
            lone=np.pad([len(units_in[name]) == 1 for name in conditions], unweighted),
            pair=np.tile(group_numbers(text_column(map(sorted, mixed))), channels.shape[1]),
            sides=[_replicates_in(group, held, subjects, units) for group in contrast.groups],
            is_paired=paired,
            channels=channels,
        )

    def fixed(self, seen: Column, *, label: bool) -> Column:
        """The design matrix [protein, sample, effect] for proteins with values in the samples `seen`.

        The last effects are the label's. Their columns are zero unless they are asked for.
        """
        conditions = np.broadcast_to(self.conditions, (len(seen), *self.conditions.shape))
        terms = [term.centred(seen) for term in self.terms]
        labels = np.broadcast_to(label * self.channels, (len(seen), *self.channels.shape))
        return np.concatenate([conditions, *terms, labels], axis=2)

    @property
    def ratios(self) -> int:
        """The number of ratios that each mixture gives."""
        return int(self.channels.shape[1])

    @property
    def effects(self) -> int:
        return int(self.conditions.shape[1] + sum(term.values.shape[1] for term in self.terms) + self.ratios)

    @property
    def contrast(self) -> Column:
        """The tested differences [difference, effect]."""
        return np.pad(self.weights, ((0, 0), (0, self.effects - self.weights.shape[1])))

    @property
    def label(self) -> Column:
        """The contrasts [channel, effect] that pick out the label effects: heavy, and then any medium."""
        return np.asarray(np.eye(self.effects)[-self.ratios :])

    @property
    def label_differences(self) -> list[Column]:
        """The contrast [1, effect] of the label effect between each two channels, with heavy/light first."""
        label = self.label
        return [own[None] for own in (*label, *(label[:1] - label[1:]))]

    @property
    def is_estimable(self) -> bool:
        return self._can_estimate(self.contrast, label=False)

    def describe_label_effect(self) -> str:
        if not self._can_estimate(self.contrast, label=True):
            return (
                "without a label swap, a label effect cannot be told from a difference between the conditions"
            )
        if not any(self._can_estimate(own, label=True) for own in self.label_differences):
            return "a label effect cannot be estimated without swaps, but cancels in this comparison"
        if len(self.pair) == self.rank(label=True):
            return "there are too few samples to estimate a label effect, so it counts as noise"
        return "each protein's label effect is estimated from the swaps, and taken out"

    def rank(self, *, label: bool = False) -> int:
        """The number of effects that a protein with a value in every sample lets us estimate."""
        return int(np.linalg.matrix_rank(self._complete(label)))

    def blocks(self) -> list[Block]:
        """The samples in sets that are independent of each other, stacked by the size of the sets."""
        specimens, subjects = self.specimens @ self.specimens.T, self.subjects @ self.subjects.T
        partners = np.eye(len(self.pair), k=-(len(self.pair) // self.ratios))
        block = connected_components((specimens != 0) | (subjects != 0) | (partners != 0), directed=False)[1]
        order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        by_size = (order[sizes[block[order]] == size].reshape(-1, size) for size in np.unique(sizes))
        return [
            Block(
                rows, *(shared[rows[..., None], rows[:, None]] for shared in (specimens, subjects, partners))
            )
            for rows in by_size
        ]

    def _complete(self, label: bool) -> Column:
        return np.hstack([self.fixed(np.ones((1, len(self.pair))), label=label)[0], self.subjects])

    def _can_estimate(self, contrast: Column, *, label: bool) -> bool:
        matrix, contrast = self._complete(label), np.pad(contrast, ((0, 0), (0, self.subjects.shape[1])))
        return bool(np.allclose(contrast @ np.linalg.pinv(matrix, rcond=1e-9) @ matrix, contrast, atol=1e-6))


def without_covariates(samples: Samples, names: Collection[str]) -> Samples:
    return {
        sample: channels._replace(
            covariates=tuple(own for own in channels.covariates if own.name not in names)
        )
        for sample, channels in samples.items()
    }


def covariate_names(samples: Samples) -> list[str]:
    return [covariate.name for covariate in next(iter(samples.values())).covariates]


def _units(samples: Samples, *, by_subject: bool) -> list[tuple[str, ...]]:
    """What varies at random in each channel of each sample: its specimen, or its subject if that is named."""
    # Beside one other channel, a pool's variance need not be told from that channel's. Beside two, a pool
    # that was taken to vary as specimens do would make those seem to vary less.
    pool = pooled_reference(samples) if next(iter(samples.values())).medium is not None else None
    return [
        tuple(
            (by_subject and subject) or (source or condition if condition == pool else specimen)
            for condition, source, subject, specimen in zip(
                own.conditions, own.sources, own.subjects, own.specimens(sample), strict=True
            )
        )
        for sample, own in samples.items()
    ]


def _by_condition(held: Pairs, names: Pairs) -> defaultdict[str, set[str]]:
    found = defaultdict[str, set[str]](set)
    for conditions, pair in zip(held, names, strict=True):
        for condition, name in zip(conditions, pair, strict=True):
            found[condition].update([name] if name else [])
    return found


def _incidence(pairs: Pairs, names: Sequence[str]) -> Column:
    """A matrix [sample, name] with 1 for the name in a ratio's numerator, and -1 for the light one's."""
    light, heavy = np.array(pairs, str).T[..., None] == np.array(names, str)
    return np.asarray(1.0 * heavy - light)


def _replicates_in(group: Sequence[str], held: Pairs, subjects: Pairs, units: Pairs) -> Column:
    """Marks [sample, replicate] the subjects, or else the specimens, that are in these conditions."""
    inside = np.isin(held, group)
    names = np.where(np.array(subjects) != "", subjects, units)
    return np.asarray(((names[..., None] == np.unique(names[inside])) & inside[..., None]).any(axis=1))


def _covariate_terms(samples: Samples, channels: Column) -> tuple[list[Term], Column]:
    """The terms of the covariates that describe whole samples, and the others' columns [sample, column]."""
    mixtures = list(samples.values())
    reference = common_reference(mixtures)
    held = by_ratio([own.conditions for own in mixtures])
    sign = np.array([1.0 * (light == reference) - (other == reference) for light, other in held])
    terms, differences = [], [np.zeros((len(held), 0))]
    for values in zip(*(own.covariates for own in mixtures), strict=True):
        name, pairs = values[0].name, by_ratio([own.values for own in values])
        if any(light != other for light, other in pairs):
            light, other = np.split(_coded([pair[side] for side in (0, 1) for pair in pairs]), 2)
            differences.append(other - light)
            continue
        columns = _coded([other for _, other in pairs])
        if reference is None and name != BATCH and len(conditions := sorted(set().union(*held))) == 2:
            # A trait of the specimens changes the effect of the treatment, whose sign follows a swap.
            terms.append(Term(name, columns, _incidence(held, conditions[:1])[:, 0]))
            continue
        if reference is None:
            terms += [Term(name, columns, own) for own in channels.T]
            continue
        terms.append(Term(name, columns, sign))
        if name == BATCH and np.ptp(sign) and channels.shape[1] == 1:  # a batch may have its own label effect
            terms.append(Term(BATCH, columns, channels[:, 0]))
    return terms, np.hstack(differences)


def _coded(values: Sequence[float | str]) -> Column:
    """The columns [row, column] of a covariate: its numbers, standardised, or one for each further level."""
    given = np.array(values)
    if given.dtype.kind == "f":
        return np.asarray(((given - given.mean()) / (given.std() if np.ptp(given) else 1))[:, None])
    return np.asarray(1.0 * (given[:, None] == np.unique(given)[1:]))
