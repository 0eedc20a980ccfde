"""Learns how a run's heights (R2) and m/z values (R3) scatter, from errors binned by height."""

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import KNOTS, Calibration
from o18jax.data.clusters import is_clipped
from o18jax.data.spread import SD_PER_MAD
from o18jax.data.tables import Column, Ragged
from o18jax.models.instrument.learning import FEWEST_HEIGHTS, bins_by, noise_from
from o18jax.models.robust import priors
from o18jax.models.robust.chromatograms import ChromatogramFits
from o18jax.models.robust.unmix import FractionPosterior

_LEAST_MZ_SD = 0.3  # ppm


def mz_deviations(spectra: Ragged, sites: Sites) -> Column | None:
    """The deviation of m/z in ppm at the `KNOTS`, or None if too few peaks are mostly of one form."""
    rows = spectra.rows
    if "mz_error" not in rows:
        return None
    pure = np.isin(np.arange(sites.peaks), (sites.starts[0] + 1, *sites.starts))
    known = np.isfinite(rows["mz_error"]) & (rows["height"] > 0) & pure
    if known.sum() < FEWEST_HEIGHTS:
        return None
    level, sd = _binned((rows["height"] / rows["limit"][:, None])[known], rows["mz_error"][known])
    return np.asarray(np.maximum(np.interp(np.log(KNOTS), np.log(level), sd), _LEAST_MZ_SD))


def height_deviations(
    spectra: Ragged, found: ChromatogramFits, fit: FractionPosterior, calibration: Calibration
) -> tuple[Column, Column] | None:
    """Typical heights and their deviations, both in detection limits, or None if too few are usable."""
    limit, information = spectra.rows["limit"][:, None], found.weight * found.fitted**2 + 1e-300
    # The fit follows a height by its leverage on the profile and on the amount, which shrinks its residual.
    on_profile = information / information.sum(axis=1)[:, None]
    on_amount = information / spectra.reduce(np.add, information)[spectra.owners]
    left = (1 - on_profile) * (1 - on_amount)
    # Near the detection limit, only the errors upwards are seen.
    clear = found.fitted * calibration.gain(found.fitted / limit) > 2 * limit
    sound = (fit.interfered + fit.false_match[:, None] < 0.3)[spectra.owners]
    sound &= ~(spectra.rows.get("neighbours", 0.0) > priors.SLIGHT_NEIGHBOURS * found.fitted)
    usable = (spectra.rows["height"] > 0) & clear & (left > 0.25) & sound & ~is_clipped(spectra.rows)
    if usable.sum() < FEWEST_HEIGHTS:
        return None
    return _binned((found.fitted / limit)[usable], (found.residual / limit)[usable] / np.sqrt(left[usable]))


def noise_terms(level: Column, sd: Column) -> Column:
    """The floor, shot and proportional terms of I2, from deviations at these heights."""
    return np.array(noise_from(level[:, None] ** np.arange(3), np.maximum(sd, 1e-4 * level) ** 2))


def _binned(level: Column, error: Column) -> tuple[Column, Column]:
    """The median level and the robust deviation of errors, in bins of rising level."""
    bins = bins_by(level)
    medians = [(np.median(level[rows]), np.median(np.abs(error[rows]))) for rows in bins]
    middle, deviation = np.array(medians).T
    return middle, SD_PER_MAD * deviation
