"""The public functions that work on plain arrays, outside any job."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from o18jax.chemistry.chain import chain_shares
from o18jax.data.errors import InputError
from o18jax.data.settings import ExtractSettings, checked_water
from o18jax.data.tables import Column, Table
from o18jax.engine.devices import full_precision
from o18jax.extraction import clusters_in_spectrum
from o18jax.models.table import check_device


def find_clusters(
    mz: ArrayLike,
    intensity: ArrayLike,
    *,
    purity: float | None = None,
    tolerance: float | None = None,
    vary_sulphur: bool = False,
    device: str = "auto",
    label: str = ExtractSettings.label,
) -> Table:
    """The 18O clusters of one centroided spectrum in positive mode, as a dict of columns (RAAMS)."""

    settings = ExtractSettings(
        purity=purity, tolerance=tolerance, vary_sulphur=vary_sulphur, device=device, label=label
    )
    check_device(device)
    mz, height = np.asarray(mz, float), np.asarray(intensity, float)
    if mz.ndim != 1 or mz.shape != height.shape or not (np.isfinite(height) & (mz > 0) & (mz < 1e5)).all():
        raise InputError(
            "mz and intensity must be two equally long lists of finite numbers, with m/z from 0 to 100,000."
        )
    order = np.flatnonzero(height > 0)[np.argsort(mz[height > 0], kind="stable")]
    return clusters_in_spectrum(mz[order], height[order], settings)


def shift_probabilities(exchange: ArrayLike, purity: float = 1.0, o17: float = 0.0) -> Column:
    """The chances [..., 5] that a labelled molecule is heavier by 0 to 4 Da, from the six-state chain.

    `exchange` is the mean number of reactions per molecule, lambda times tau.
    """

    water, values = checked_water(purity, o17), np.asarray(exchange, float)
    if not (values >= 0).all():
        raise InputError("exchange counts reactions per molecule, so it must be zero or more.")
    with full_precision():
        # Long before 200, no site is left unreacted to within rounding.
        return np.moveaxis(np.array(chain_shares(jnp.asarray(np.minimum(values, 200.0)), water)), 0, -1)
