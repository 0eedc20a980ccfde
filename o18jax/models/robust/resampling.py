"""The bootstrap of `robust`: how much the log ratio varies when an ion's spectra are drawn again.

That variance takes the place of the run's noise law. It cannot take the place of the interval, since every
replicate has the same neighbours and the same pattern. So stage two runs on it as usual.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from o18jax.data.likelihood import Z95
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Ragged
from o18jax.engine.bootstrap import BLOCK, BootstrapTask, Rows, Scheme, bootstrap, resample_rows
from o18jax.engine.kernel import Kernel
from o18jax.engine.linalg import divide, total
from o18jax.models.batch import random_streams
from o18jax.models.intervals import t_quantile
from o18jax.models.robust import chromatograms, priors
from o18jax.models.robust.chromatograms import ChromatogramFits


def with_bootstrap_variances(
    found: ChromatogramFits, spectra: Ragged, settings: FitSettings
) -> tuple[ChromatogramFits, Column]:
    """The result of stage one, with its variances adjusted to what the bootstrap of the log ratio shows.

    Also returns each replicate's change in the log ratio, [ion, replicate], if the settings ask to keep them.
    """
    precision, squares = (spectra.reduce(np.add, found.log_ratios[:, 0] ** power) for power in (1, 2))
    by_law, count = 1 / np.maximum(precision, 1e-100), np.maximum(precision**2 / (squares + 1e-300), 1)
    task = BootstrapTask(
        Rows(found.log_ratios),
        stream=random_streams(spectra.rows["height"], spectra.offsets),
        centre=np.zeros(len(count)),
        scale=np.sqrt(by_law),
        levels=np.tile(special.ndtr([-Z95, Z95]), (len(count), 1)),
    )
    scheme = Scheme(resample_rows, _log_ratio, kept=settings.bootstrap * settings.keep_draws)
    shared = settings.seed, settings.bootstrap, None
    kernel = Kernel(bootstrap, scheme, BLOCK, chromatograms.KERNEL.fewest_rows, row_inputs=("height",))
    quantiles, changes = kernel.run(task, shared, offsets=spectra.offsets, device=settings.device)
    low, high = quantiles.T
    drawn = np.nan_to_num((high - low) / (2 * Z95)) ** 2
    # A few spectra say little of their own variance, so the law keeps the weight of a few more.
    dof = count - 1 + priors.NOISE_LAW_HEIGHTS
    variance = (count * drawn + priors.NOISE_LAW_HEIGHTS * by_law) / dof * (t_quantile(dof) / Z95) ** 2
    adjusted = found._replace(
        variance=found.variance * np.minimum(variance / by_law, 1)[:, None],
        ratio_scatter=np.where(precision > 0, np.maximum(variance - by_law, 0), 0),
    )
    return adjusted, np.zeros((len(count), 0)) if changes is None else changes


def _log_ratio(log_ratios: Rows, *_: None) -> Array:
    """A replicate's change in the log ratio, by one Gauss-Newton step (Davidson and MacKinnon 1999)."""
    precision, contrast = total(jnp.nan_to_num(log_ratios.height))
    return divide(contrast, precision)
