"""A cohort's design as matrices. Each sample measures

    y = condition[heavy] - condition[light] + label effect + specimen[heavy] - specimen[light] + error    (S4)

The specimens are random, with the biological variance. The error has the variance of the protein's own
measurement, plus a technical one.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from o18jax.data.sheet import Channels
from o18jax.data.tables import Column, group_numbers, text_column

Samples = Mapping[str, Channels]
_ROUNDING = 1e-9


class Design(NamedTuple):
    fixed: Column  # [sample, effect]: the conditions, then the label
    contrast: Column  # [effect]: the first condition minus the second
    pair: Column  # [sample]: a number for each distinct pair of specimens
    # For each size k: the sets of samples that share specimens [block, k], and their Z Z' [block, k, k].
    blocks: list[tuple[Column, Column]]
    lone_specimens: int  # how many of the two compared conditions have only one specimen

    @classmethod
    def of(cls, samples: Samples, first: str, second: str) -> Self:
        conditions = np.array(sorted({name for channels in samples.values() for name in channels[:2]}))
        rows = [(conditions == heavy) * 1.0 - (conditions == light) for light, heavy, *_ in samples.values()]
        contrast = (conditions == first) * 1.0 - (conditions == second)
        pairs = [channels.specimens(sample) for sample, channels in samples.items()]
        specimens = defaultdict[str, set[str]](set)
        for channels, pair in zip(samples.values(), pairs, strict=True):
            for condition, specimen in zip(channels[:2], pair, strict=True):
                specimens[condition].add(specimen)
        # A condition's only specimen, such as a pool, is confounded with it and gets no random effect.
        random = np.array(sorted(name for own in specimens.values() if len(own) > 1 for name in own), str)
        incidence = np.array([(random == heavy) * 1.0 - (random == light) for light, heavy in pairs])
        return cls(
            fixed=np.column_stack([rows, np.ones(len(rows))]),
            contrast=np.append(contrast * (first in conditions and second in conditions), 0),
            pair=group_numbers(text_column(map(sorted, pairs))),
            blocks=_blocks(incidence @ incidence.T),
            lone_specimens=sum(len(specimens[name]) == 1 for name in (first, second)),
        )

    @property
    def label(self) -> Column:
        """The contrast that picks out the label effect."""
        return np.asarray(np.eye(len(self.contrast))[-1])

    def without_label(self) -> Column:
        return np.asarray(self.fixed * (1 - self.label))

    @property
    def is_linked(self) -> bool:
        """Whether mixtures or a common reference link the two conditions."""
        return bool(self.contrast.any()) and _estimable(self.contrast, self.without_label())

    def describe_label_effect(self) -> str:
        if _estimable(self.label, self.fixed) and _estimable(self.contrast, self.fixed):
            if len(self.fixed) == np.linalg.matrix_rank(self.fixed):
                return "there are too few samples to estimate a label effect, so it counts as noise"
            return "each protein's label effect is estimated from the swaps, and taken out"
        if _estimable(self.contrast, self.fixed):
            return "a label effect cannot be estimated without swaps, but cancels in this comparison"
        return "without a label swap, a label effect cannot be told from a difference between the conditions"


class Rotation(NamedTuple):
    """Rotates each protein's samples into independent observations, of variance 1 + biological * load.

    The observations whose load is zero are the differences between technical replicates.
    """

    design: Design
    scale: Column  # [protein, sample]: 1 / the error's standard deviation, or 0 without a value
    vectors: list[Column]  # the eigenvectors, for each size of block [protein, block, k, k]
    load: Column  # [protein, observation]

    @classmethod
    def of(cls, design: Design, variance: Column) -> Self:
        scale, vectors, load = 1 / np.sqrt(variance), [], np.zeros_like(variance)
        for samples, shared in design.blocks:
            own = scale[:, samples]
            values, found = np.linalg.eigh(own[..., None] * shared * own[..., None, :])
            load[:, samples] = np.where(values > _ROUNDING * values[..., -1:], values, 0.0)
            vectors.append(found)
        return cls(design, scale, vectors, load)

    def forward(self, values: Column) -> Column:
        """Scales and rotates values [protein, sample, column] into observations."""
        scaled = self.scale[..., None] * values
        rotated = np.zeros_like(scaled)
        for (samples, _), vectors in zip(self.design.blocks, self.vectors, strict=True):
            rotated[:, samples] = vectors.swapaxes(-1, -2) @ scaled[:, samples]
        return np.where(np.abs(rotated) > _ROUNDING * np.abs(scaled).max(axis=1, keepdims=True), rotated, 0.0)

    def back(self, coefficients: Column) -> Column:
        """Turns coefficients of the observations [protein, observation] into coefficients of the samples."""
        found = np.zeros_like(coefficients)
        for (samples, _), vectors in zip(self.design.blocks, self.vectors, strict=True):
            found[:, samples] = (vectors @ coefficients[:, samples, None])[..., 0]
        return np.asarray(self.scale * found)


def _estimable(contrast: Column, fixed: Column) -> bool:
    return bool(np.allclose(contrast @ np.linalg.pinv(fixed) @ fixed, contrast))


def _blocks(shared: Column) -> list[tuple[Column, Column]]:
    """Splits the specimens' covariance [sample, sample] into diagonal blocks, stacked by their size."""
    block = connected_components(shared != 0, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    by_size = (order[sizes[block[order]] == size].reshape(-1, size) for size in np.unique(sizes))
    return [(samples, shared[samples[..., None], samples[:, None]]) for samples in by_size]
