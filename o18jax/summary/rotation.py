"""Turns samples that share specimens or subjects into independent observations."""

from typing import NamedTuple, Self

import numpy as np

from o18jax.data.tables import Column
from o18jax.summary.design import Block

_ROUNDING = 1e-9


class Rotation(NamedTuple):
    """Rotates each protein's samples into independent observations, of variance 1 + biological * load.

    The observations whose load is zero are the differences between technical replicates. Those that only
    tell the levels of fixed subjects are dropped, which saves a column of the design matrix for each subject.
    """

    blocks: list[Block]
    scale: Column  # [protein, sample]: 1 / the error's standard deviation, or 0 without a value
    vectors: list[Column]  # the eigenvectors, for each size of block [protein, set, k, k]
    load: Column  # [protein, observation]; NaN for an observation that is dropped

    @classmethod
    def of(cls, blocks: list[Block], variance: Column) -> Self:
        scale, vectors, load = 1 / np.sqrt(variance), [], np.zeros_like(variance)
        for samples, specimens, subjects in blocks:
            scales = scale[:, samples, None] * scale[:, samples][..., None, :]
            shared = scales * specimens
            size = np.einsum("...kk->...", shared)[..., None]
            if subjects.any():
                between = _projection_onto(scales * subjects)
                within = np.eye(samples.shape[1]) - between
                # A negative eigenvalue marks the directions in which the subjects lie.
                shared = within @ shared @ within - (1 + size[..., None]) * between
            values, found = np.linalg.eigh(shared)
            dropped = values < -(1 + size) / 2
            load[:, samples] = np.select([dropped, values > _ROUNDING * (1 + size)], [np.nan, values], 0.0)
            vectors.append(found * ~dropped[..., None, :])
        return cls(blocks, scale, vectors, load)

    @property
    def observations(self) -> Column:
        """Each protein's number of values, less the subjects' levels that they have to tell."""
        return np.asarray((self.scale > 0).sum(axis=1) - np.isnan(self.load).sum(axis=1))

    def forward(self, values: Column) -> Column:
        """Scales and rotates values [protein, sample, column] into observations."""
        scaled = self.scale[..., None] * values
        rotated = np.zeros_like(scaled)
        for block, vectors in zip(self.blocks, self.vectors, strict=True):
            rotated[:, block.samples] = vectors.swapaxes(-1, -2) @ scaled[:, block.samples]
        return np.where(np.abs(rotated) > _ROUNDING * np.abs(scaled).max(axis=1, keepdims=True), rotated, 0.0)

    def back(self, coefficients: Column) -> Column:
        """Turns coefficients of the observations [protein, observation] into coefficients of the samples."""
        found = np.zeros_like(coefficients)
        for block, vectors in zip(self.blocks, self.vectors, strict=True):
            found[:, block.samples] = (vectors @ coefficients[:, block.samples, None])[..., 0]
        return np.asarray(self.scale * found)


def _projection_onto(symmetric: Column) -> Column:
    """The orthogonal projection onto the range of each positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(symmetric)
    spanning = vectors * (values > _ROUNDING * values[..., -1:])[..., None, :]
    return np.asarray(spanning @ spanning.swapaxes(-1, -2))
