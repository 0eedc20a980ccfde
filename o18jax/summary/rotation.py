"""Turns samples that share specimens or subjects into independent observations.

A sample of three channels gives two ratios, whose errors share that of the light channel. The channels' own
errors are not known, so the light one is taken to make up half of the variance of the more precise ratio.
That is exact if the channels err alike, or if only the medium or the heavy one errs more.
"""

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
    # With three channels [protein, sample]: the regression of each medium/light's error on that of its
    # heavy/light, and 0 for a heavy/light. `scale` is then that of the error which the regression leaves.
    slope: Column | None

    @classmethod
    def of(cls, blocks: list[Block], variance: Column) -> Self:
        slope = None
        if any(block.partners.any() for block in blocks):
            slope, variance = _regressed(variance)
        scale, vectors, load = 1 / np.sqrt(variance), [], np.zeros_like(variance)
        for block in blocks:
            samples, shared = block.samples, _whitened(block.shared_specimens, block, scale, slope)
            size = np.einsum("...kk->...", shared)[..., None]
            if block.shared_subjects.any():
                between = _projection_onto(_whitened(block.shared_subjects, block, scale, slope))
                within = np.eye(samples.shape[1]) - between
                # A negative eigenvalue marks the directions in which the subjects lie.
                shared = within @ shared @ within - (1 + size[..., None]) * between
            values, found = np.linalg.eigh(shared)
            dropped = values < -(1 + size) / 2
            load[:, samples] = np.select([dropped, values > _ROUNDING * (1 + size)], [np.nan, values], 0.0)
            vectors.append(found * ~dropped[..., None, :])
        return cls(blocks, scale, vectors, load, slope)

    def log_determinant(self, biological: float) -> Column:
        """The logarithm of the determinant of each protein's covariance, with the fixed subjects' part."""
        found = np.nansum(np.log1p(biological * self.load), axis=1)
        found -= 2 * np.log(np.where(self.scale > 0, self.scale, 1)).sum(axis=1)
        for block in (block for block in self.blocks if block.shared_subjects.any()):
            subjects = _whitened(block.shared_subjects, block, self.scale, self.slope)
            found += log_pseudodeterminant(subjects).sum(axis=1)
        return np.asarray(found)

    @property
    def observations(self) -> Column:
        """Each protein's number of values, less the subjects' levels that they have to tell."""
        return np.asarray((self.scale > 0).sum(axis=1) - np.isnan(self.load).sum(axis=1))

    def forward(self, values: Column) -> Column:
        """Scales and rotates values [protein, sample, column] into observations."""
        if self.slope is not None:
            values = values - self.slope[..., None] * _partners(values)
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
        found *= self.scale
        return np.asarray(found if self.slope is None else found - _partners(self.slope * found))


def log_pseudodeterminant(symmetric: Column) -> Column:
    """The sum of the logarithms of each positive semidefinite matrix's eigenvalues that are not zero."""
    values = np.linalg.eigvalsh(symmetric)
    return np.asarray(np.log(np.where(values > _ROUNDING * values[..., -1:], values, 1)).sum(axis=-1))


def _partners(values: Column) -> Column:
    """The values [protein, sample, ...] with each mixture's two ratios in each other's place."""
    return np.roll(values, values.shape[1] // 2, axis=1)


def _regressed(variance: Column) -> tuple[Column, Column]:
    """The `slope` of each ratio's error on its partner's, and the variance that is left."""
    heavy, medium = np.split(variance, 2, axis=1)
    shared = np.where(np.isfinite(heavy + medium), np.minimum(heavy, medium) / 2, 0.0)
    slope = shared / heavy
    return np.hstack([0 * slope, slope]), np.hstack([heavy, medium - slope * shared])


def _whitened(shared: Column, block: Block, scale: Column, slope: Column | None) -> Column:
    """A block's covariance [protein, set, k, k], in units in which the errors are independent and 1."""
    if slope is not None:
        residual = np.eye(block.samples.shape[1]) - slope[:, block.samples, None] * block.partners
        shared = residual @ shared @ residual.swapaxes(-1, -2)
    return np.asarray(scale[:, block.samples, None] * scale[:, block.samples][..., None, :] * shared)


def _projection_onto(symmetric: Column) -> Column:
    """The orthogonal projection onto the range of each positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(symmetric)
    spanning = vectors * (values > _ROUNDING * values[..., -1:])[..., None, :]
    return np.asarray(spanning @ spanning.swapaxes(-1, -2))
