"""One spectrum at a time (Eckel-Passow 2006; Mason 2007): y = b0 + W b, with b >= 0 and b0 free.

An ion's row combines the spectra's shares b / sum(b) by their precision, which goes with sum(b) squared.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import divide, dot, solve_unrolled, total
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Fit, Peaks, learnt_peaks_of
from o18jax.models.least_squares import Solved, Solver, counted_states, measured_heights, sample_covariance
from o18jax.models.states import Heights, abundances_of, compared, design, fraction_gradient, normal_equations

_SPARE_PEAKS_FOR_INTERCEPT = 2


class SpectrumFits(NamedTuple):
    """The fit of each spectrum alone. It is NaN where a spectrum has fewer measured peaks than unknowns."""

    light: Float[AnyArray, "row batch"]
    heavy: Float[AnyArray, "row batch"]
    incorporation: Float[AnyArray, "row batch"]
    score: Float[AnyArray, "row batch"]
    light_se: Float[AnyArray, "row batch"]
    heavy_se: Float[AnyArray, "row batch"]
    light_heavy_covariance: Float[AnyArray, "row batch"]


def fit(
    clusters: Clusters,
    sites: Sites,
    settings: FitSettings,
    calibrations: Mapping[str, Calibration] | None = None,
) -> Fit:
    peaks, details = learnt_peaks_of(clusters, sites, settings, calibrations)
    offsets = clusters.spectra.offsets
    solver = Solver(solve, sites)
    kernel = solver.kernel(row_outputs=("per_spectrum",))
    found = kernel.run(peaks, settings.water, offsets=offsets, device=settings.device)
    return solver.with_interval(found, solver.refit(peaks, offsets, settings.water), settings, details)


def solve(peaks: Peaks, water: Water, sites: Sites) -> Solved:
    states = design(peaks.pattern, water, sites)
    height, measured = measured_heights(peaks.height)
    (*gram, (*sums, count)), (*moment, summed) = normal_equations(
        [*states, jnp.ones_like(states[0])], height, measured
    )
    # The free intercept is eliminated, which centres the columns.
    unknowns = range(len(states))
    share = divide(1.0, jnp.where(count >= len(states) + _SPARE_PEAKS_FOR_INTERCEPT, count, 0.0))
    centred = [[gram[p][q] - sums[p] * sums[q] * share for q in unknowns] for p in unknowns]
    b, optimal = nnls(centred, [moment[p] - sums[p] * summed * share for p in unknowns])
    intercept = (summed - dot(sums, b)) * share
    fitted = intercept[:, None] + dot([amount[:, None] for amount in b], states)
    squares = total(computed_once(measured * (height - fitted) ** 2), 1)

    def influence(direction: list[Array], weight: Array) -> Heights:
        """The derivative of a function of b by each height. `direction` is (W'W)^-1 times its gradient."""
        weighted = [weight * value for value in direction]
        weighted, offset = computed_once((weighted, dot(weighted, sums) * share))
        return computed_once(
            measured * (dot([value[:, None] for value in weighted], states) - offset[:, None])
        )

    determined = count >= len(states)
    size = jnp.where(determined, total(b), 0.0)
    share_of_row = divide(size, total(size**2))
    pooled = [total(share_of_row * amount) for amount in b]
    of_fraction = solve_unrolled(centred, [slope + 0 * size for slope in fraction_gradient(pooled, sites)])
    of_sum = solve_unrolled(centred, [jnp.full_like(size, counts) for counts in counted_states(sites)])

    each, slopes = abundances_of(b, 1.0, water, sites), fraction_gradient(b, sites)
    noise = divide(squares, count - len(states) - (share > 0), jnp.nan)
    spreads = (
        total(compared(of_sum, sites)),
        dot(slopes, solve_unrolled(centred, slopes)),
        dot(slopes, of_sum),
    )
    covariance = sample_covariance(each, *(noise * spread for spread in spreads))
    per_spectrum = *each, divide(jnp.sqrt(squares), summed), *covariance
    return Solved(
        abundances_of(pooled, total(size), water, sites),
        fitted=computed_once(intercept[:, None] + size[:, None] * dot(pooled, states)),
        influence=influence(of_fraction, share_of_row),
        weight=size**2,
        dof=total(jnp.where(size > 0, count - 1 - (share > 0), 0)) - (len(states) - 1),
        sum_influence=influence(of_sum, (size > 0) * 1.0),
        converged=optimal.all(axis=0),
        per_spectrum=SpectrumFits(*(jnp.where(determined, value, jnp.nan) for value in per_spectrum)),
    )
