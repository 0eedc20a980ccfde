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
from o18jax.data.tables import Ragged
from o18jax.engine.batching import Arrays, Kernel, run_batched
from o18jax.engine.bootstrap import BLOCK, Scheme, bootstrap, resample_rows
from o18jax.engine.linalg import divide, total
from o18jax.engine.padding import Problems
from o18jax.models.batch import random_streams
from o18jax.models.intervals import t_quantile
from o18jax.models.robust import chromatograms, priors
from o18jax.models.robust.chromatograms import Chromatograms


def with_bootstrap_variances(found: Chromatograms, spectra: Ragged, settings: FitSettings) -> Chromatograms:
    precision, squares = (spectra.reduce(np.add, found.log_ratios[:, 0] ** power) for power in (1, 2))
    by_law, count = 1 / np.maximum(precision, 1e-100), np.maximum(precision**2 / (squares + 1e-300), 1)
    columns = {
        "stream": random_streams(Problems({}, spectra.rows, spectra.offsets)),
        "centre": np.zeros(len(count)),
        "scale": np.sqrt(by_law),
        "levels": np.tile(special.ndtr([-Z95, Z95]), (len(count), 1)),
    }
    kernel = Kernel(bootstrap, Scheme(resample_rows, _log_ratio), BLOCK, chromatograms.KERNEL.fewest_rows)
    problems = Problems(columns, {"height": found.log_ratios}, spectra.offsets)
    shared = (settings.seed, settings.bootstrap, None)
    low, high = run_batched(kernel, problems, shared, device=settings.device)["quantiles"].T
    drawn = np.nan_to_num((high - low) / (2 * Z95)) ** 2
    # A few spectra say little of their own variance, so the law keeps the weight of a few more.
    dof = count - 1 + priors.NOISE_LAW_HEIGHTS
    variance = (count * drawn + priors.NOISE_LAW_HEIGHTS * by_law) / dof * (t_quantile(dof) / Z95) ** 2
    return found._replace(
        variance=found.variance * np.minimum(variance / by_law, 1)[:, None],
        ratio_scatter=np.where(precision > 0, np.maximum(variance - by_law, 0), 0),
    )


def _log_ratio(arrays: Arrays, *_: None) -> Array:
    """Against the fit to all spectra, by one Gauss-Newton step from it (Davidson and MacKinnon 1999)."""
    precision, contrast = total(jnp.nan_to_num(arrays["height"]))
    return divide(contrast, precision)
