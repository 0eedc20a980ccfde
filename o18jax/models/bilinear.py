"""The whole elution profile (Eckel-Passow 2010): Y[i, j] = alpha[i] (W b)[j], b >= 0, sum(b) = 1.

Alternating least squares needs only W'W and W'y of each spectrum. Spectra of several charge states or
fractions in one cluster make it the multilinear fit that the paper proposes.

Where all spectra have the same W'W, one alternation is the solution b >= 0 of W'W b = S b', for the last b'
and the scatter matrix S, the sum of (W'y)(W'y)' over the spectra. The bootstrap then resamples only S.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Ragged
from o18jax.engine.bootstrap import resample_sums
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.engine.linalg import Matrix, Vector, divide, dot, grand_total, multiply, solve_unrolled, total
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Fit, Peaks, learnt_peaks_of
from o18jax.models.intervals import Shortcut
from o18jax.models.least_squares import Solved, Solver, counted_states, measured_heights
from o18jax.models.states import (
    Abundances,
    Heights,
    abundances_of,
    compared,
    design,
    fraction_gradient,
    normal_equations,
    symmetric,
    upper_triangle,
)

_REPLICATE_TOLERANCE = 1e-4  # far below the noise of a bootstrap
_FIRST_STEPS, _MOST_STEPS = 10, 2000


class Shared(NamedTuple):
    water: Water
    steps: Any  # the most alternations
    tolerance: Any = 1e-10  # the change in b at which they end


class Projections(NamedTuple):
    """What the bootstrap resamples in the place of the heights. Padding stays NaN."""

    height: Float[AnyArray, "row _ batch"]  # each spectrum's W'y, and the upper triangle of its W'W
    start: Float[AnyArray, "state batch"]  # the fit's b


class Scatter(NamedTuple):
    """What the bootstrap resamples where all spectra have the same W'W. Matrices are upper triangles."""

    height: Float[AnyArray, "row entry batch"]  # each spectrum's term of S
    gram: Float[AnyArray, "entry batch"]
    start: Float[AnyArray, "state batch"]


def fit(
    clusters: Clusters,
    sites: Sites,
    settings: FitSettings,
    calibrations: Mapping[str, Calibration] | None = None,
) -> Fit:
    peaks, details = learnt_peaks_of(clusters, sites, settings, calibrations)
    offsets = clusters.spectra.offsets
    solver = Solver(solve, sites)
    first, longer = Shared(settings.water, _FIRST_STEPS), Shared(settings.water, _MOST_STEPS)
    kernel, device = solver.kernel(), settings.device
    found = kernel.run(peaks, first, offsets=offsets, device=device)
    found = kernel.run_again(
        peaks, longer, found, ~np.asarray(found.converged), offsets=offsets, device=device
    )
    refit = solver.refit(peaks, offsets, first._replace(tolerance=_REPLICATE_TOLERANCE))
    summarising = partial(Kernel, options=sites, cost=16, row_inputs=("height",), row_outputs=("height",))
    refitting = partial(Kernel, options=sites, row_inputs=("height",))
    suits = partial(_have_the_same_peaks, Ragged(offsets, {"height": peaks.height}))
    shortcuts = (
        Shortcut(summarising(_scatter), refitting(_refit_scatter, cost=4), resample_sums, suits),
        Shortcut(summarising(_projections), refitting(_refit_projections, cost=16)),
    )
    return solver.with_interval(found, refit._replace(shortcuts=shortcuts), settings, details)


def solve(peaks: Peaks, shared: Shared, sites: Sites) -> Solved:
    states, measured, gram, moment = _equations(peaks, shared.water, sites)
    b, converged = alternate(gram, moment, shared)
    alpha, bent = _scales(gram, moment, b), multiply(gram, b)

    # The information on b once every alpha is eliminated. It has none along b itself, where neither the
    # heavy fraction nor light + heavy changes, so any curvature may be put there.
    inverse, size = divide(1.0, dot(b, bent)), total(alpha**2)
    upper = [
        total(alpha**2 * (gram[p][q] - bent[p] * bent[q] * inverse)) + size * b[p] * b[q]
        for p, q in upper_triangle(len(b))
    ]
    information, alpha, shape = computed_once((symmetric(upper, len(b)), alpha, dot(b, states)))

    def influence(gradient: list[Array]) -> Heights:
        """The derivative by each height of a function of b that has this gradient."""
        direction = solve_unrolled(information, computed_once(gradient))
        change, along = computed_once((dot(direction, states), dot(direction, bent) * inverse))
        return measured * alpha[:, None] * (change - along[:, None] * shape)

    # Light and heavy together are this share of the sum of alpha; a third channel has the rest.
    share = total(compared(b, sites)) if sites.bystanders else 1.0
    through_alpha = measured * (share * inverse)[:, None] * shape
    of_sum = zip(counted_states(sites), bent, strict=True)
    through_b = [total(alpha * (counts - share * value * inverse)) for counts, value in of_sum]
    return Solved(
        abundances_of(b, total(alpha), shared.water, sites),
        fitted=alpha[:, None] * shape,
        influence=influence(fraction_gradient(b, sites)),
        weight=alpha**2,
        dof=grand_total(measured) - total((alpha > 0) * 1) - (len(b) - 1),
        sum_influence=through_alpha + influence(through_b),
        converged=converged,
    )


def alternate(
    gram: Matrix, moment: Vector, shared: Shared, start: Vector | None = None
) -> tuple[list[Array], Array]:
    """The states' shares b by alternating least squares, and whether they have converged."""

    def amounts(b: list[Array]) -> list[Array]:
        alpha = computed_once(_scales(gram, moment, b))
        upper = [total(alpha**2 * gram[p][q]) for p, q in upper_triangle(len(moment))]
        upper, right = computed_once((upper, [total(alpha * c) for c in moment]))
        return nnls(symmetric(upper, len(moment)), right, b).x

    return _fixed_point(
        amounts, _shares([total(c) for c in moment]) if start is None else list(start), shared
    )


def _fixed_point(
    amounts: Callable[[list[Array]], list[Array]], start: list[Array], shared: Shared
) -> tuple[list[Array], Array]:
    """Replaces b by the shares of `amounts(b)` until they no longer change. Also returns where that is so."""

    def advance(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        b, converged, count = state
        new = _shares(amounts(b))
        change = total([jnp.abs(fresh - old) for fresh, old in zip(new, b, strict=True)])
        kept = [jnp.where(converged, old, fresh) for fresh, old in zip(new, b, strict=True)]
        return kept, converged | ~(change > shared.tolerance), count + 1

    first = (start, jnp.zeros(start[0].shape, bool), jnp.array(0))
    b, converged, _ = jax.lax.while_loop(lambda s: ~s[1].all() & (s[2] < shared.steps), advance, first)
    return b, converged


def _shares(amounts: list[Array]) -> list[Array]:
    inverse = divide(1.0, total(amounts))
    return [amount * inverse for amount in amounts]


def _equations(peaks: Peaks, water: Water, sites: Sites) -> tuple[list[Array], Heights, Matrix, list[Array]]:
    """The columns of W, the heights' weights, and each spectrum's W'W and W'y."""
    states = design(peaks.pattern, water, sites)
    height, measured = measured_heights(peaks.height)
    measured = computed_once(measured * _unbroken(height, measured)[:, None])
    count = total(measured, 1)

    def one_for_all() -> Matrix:
        whole = normal_equations(states, height[:1], jnp.ones_like(height[:1]))[0]
        return [[entry * measured[:, 0] for entry in row] for row in whole]

    # Where no spectrum lacks a peak, as is usual, they all have the same W'W.
    complete = total(count * (height.shape[1] - count)).max() == 0
    gram = jax.lax.cond(complete, one_for_all, lambda: normal_equations(states, height, measured)[0])
    moment = computed_once([total(measured * height * state, 1) for state in states])
    return states, measured, gram, moment


def _have_the_same_peaks(spectra: Ragged) -> Column:
    """Whether each of a cluster's peaks was measured in all of its spectra or in none."""
    measured = spectra.reduce(np.add, np.isfinite(spectra.rows["height"]).astype(np.int32))
    return np.asarray(((measured == 0) | (measured == spectra.counts[:, None])).all(axis=1))


def _projections(peaks: Peaks, shared: Shared, sites: Sites) -> Projections:
    gram, moment = _equations(peaks, shared.water, sites)[2:]
    terms = [*moment, *(gram[p][q] for p, q in upper_triangle(len(moment)))]
    return Projections(_as_rows(terms, peaks), jnp.stack(alternate(gram, moment, shared)[0]))


def _refit_projections(drawn: Projections, shared: Shared, sites: Sites) -> Abundances:
    rows = computed_once(list(jnp.where(jnp.isnan(drawn.height), 0.0, drawn.height).swapaxes(0, 1)))
    size = len(sites.states)
    b, _ = alternate(symmetric(rows[size:], size), rows[:size], shared, drawn.start)
    return abundances_of(b, 1.0, shared.water, sites)


def _scatter(peaks: Peaks, shared: Shared, sites: Sites) -> Scatter:
    gram, moment = _equations(peaks, shared.water, sites)[2:]
    pairs = upper_triangle(len(moment))
    # The factor by which this exceeds one spectrum's W'W does not change the shares.
    common = jnp.stack([total(gram[p][q]) for p, q in pairs])
    terms = [moment[p] * moment[q] for p, q in pairs]
    return Scatter(_as_rows(terms, peaks), common, jnp.stack(alternate(gram, moment, shared)[0]))


def _refit_scatter(drawn: Scatter, shared: Shared, sites: Sites) -> Abundances:
    size = len(sites.states)
    gram, scatter = symmetric(list(drawn.gram), size), symmetric(list(drawn.height[0]), size)
    b, _ = _fixed_point(
        lambda b: nnls(gram, computed_once(multiply(scatter, b)), b).x, list(drawn.start), shared
    )
    return abundances_of(b, 1.0, shared.water, sites)


def _as_rows(terms: list[Array], peaks: Peaks) -> Array:
    """Terms [row, batch] as one array [row, term, batch], with NaN in the rows that are padding."""
    return jnp.where(jnp.isfinite(peaks.height).any(axis=1)[:, None], jnp.stack(terms, axis=1), jnp.nan)


def _scales(gram: Matrix, moment: Vector, b: Vector) -> Array:
    """Each spectrum's least-squares alpha, given b."""
    return divide(dot(moment, b), dot(b, multiply(gram, b)))


def _unbroken(height: Heights, measured: Heights) -> Array:
    """1 for each spectrum with at most one gap among its seen peaks, or for all if no spectrum is so."""
    stretches = inside = jnp.zeros_like(height[:, 0])
    for peak in range(height.shape[1]):
        seen = jnp.where(height[:, peak] > 0, 1.0, 0.0)
        stretches, inside = stretches + seen * (1 - inside), jnp.where(measured[:, peak] > 0, seen, inside)
    whole = computed_once(jnp.where((stretches > 0) & (stretches <= 2), 1.0, 0.0))
    kept: Array = computed_once(jnp.where(total(whole) > 0, whole, 1.0))
    return kept
