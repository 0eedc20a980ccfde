"""One spectrum at a time (Eckel-Passow 2006; Mason 2007): y = b0 + W b, with b >= 0 and b0 free.

An ion's row combines the spectra's shares b / sum(b) by their precision, which goes with sum(b) squared.
"""

import jax.numpy as jnp
from jaxtyping import Array

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.batching import Arrays, run_batched
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, dot, solve_unrolled, total
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Fit, as_problems
from o18jax.models.intervals import interval
from o18jax.models.least_squares import (
    COVARIANCE_COLUMNS,
    Solved,
    Solver,
    covariance_columns,
    measured_heights,
)
from o18jax.models.states import Heights, design, fraction_gradient, normal_equations, sample_columns

_SPARE_PEAKS_FOR_INTERCEPT = 2
_PER_SPECTRUM = tuple(
    f"spectrum_{name}" for name in ("light", "heavy", "incorporation", "score", *COVARIANCE_COLUMNS)
)


def fit(clusters: Clusters, sites: Sites, settings: FitSettings) -> Fit:
    problems, solver = as_problems(clusters, sites, settings), Solver(solve, sites)
    columns = run_batched(solver.kernel(_PER_SPECTRUM), problems, settings.water, device=settings.device)
    spectrum_fits = {name.removeprefix("spectrum_"): columns.pop(name) for name in _PER_SPECTRUM}
    columns |= interval(columns, solver.refit(settings.water), problems, settings)
    return Fit(columns, sites, COVARIANCE_COLUMNS, spectrum_fits=spectrum_fits)


def solve(arrays: Arrays, water: Water, sites: Sites) -> Solved:
    states = design(arrays["pattern"], water, sites)
    height, measured = measured_heights(arrays["height"])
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
        """Of each height on a function of b, from `direction` = (W'W)^-1 times the function's gradient."""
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
    of_sum = solve_unrolled(centred, [jnp.ones_like(size)] * len(states))

    each, slopes = sample_columns(b, 1.0, water, sites), fraction_gradient(b, sites)
    noise = divide(squares, count - len(states) - (share > 0), jnp.nan)
    spreads = total(of_sum), dot(slopes, solve_unrolled(centred, slopes)), dot(slopes, of_sum)
    each |= covariance_columns(each["light"], each["heavy"], *(noise * spread for spread in spreads))
    each["score"] = divide(jnp.sqrt(squares), summed)
    columns = sample_columns(pooled, total(size), water, sites) | {"converged": optimal.all(axis=0)}
    return Solved(
        columns | {f"spectrum_{name}": jnp.where(determined, value, jnp.nan) for name, value in each.items()},
        fitted=computed_once(intercept[:, None] + size[:, None] * dot(pooled, states)),
        influence=influence(of_fraction, share_of_row),
        weight=size**2,
        dof=total(jnp.where(size > 0, count - 1 - (share > 0), 0)) - (len(states) - 1),
        sum_influence=influence(of_sum, (size > 0) * 1.0),
    )
