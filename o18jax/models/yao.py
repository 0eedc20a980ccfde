"""Three peaks in turn (Yao 2001; with averagine, Johnson and Muddiman 2004).

    light = y0 / g0      single = (y2 - light g2) / g0      double = (y4 - light g4 - single g2) / g0

on heights summed over the spectra, and ratio = (single + double) / light.
"""

import jax
import jax.numpy as jnp

from o18jax.chemistry.sites import OxygenSites, Sites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.linalg import divide, dot, grand_total, total
from o18jax.models.batch import Fit, Peaks, peaks_of
from o18jax.models.least_squares import Solved, Solver, measured_heights
from o18jax.models.states import Abundances, Pattern, design


def fit(clusters: Clusters, sites: OxygenSites, settings: FitSettings) -> Fit:
    peaks, offsets = peaks_of(clusters, sites, settings), clusters.spectra.offsets
    solver = Solver(solve, sites)
    found = solver.kernel().run(peaks, settings.water, offsets=offsets, device=settings.device)
    return solver.with_interval(found, solver.refit(peaks, offsets, settings.water), settings)


def solve(peaks: Peaks, _: Water, sites: Sites) -> Solved:
    g = peaks.pattern
    height, measured = measured_heights(peaks.height)
    measured *= (measured[:, 0] * measured[:, 2] * measured[:, 4])[:, None]
    summed, scale = total(height * measured), total((height * measured)[:, 0:5:2], 1)
    light, single, double = amounts = [jnp.maximum(amount, 0.0) for amount in _subtract(summed, g)]

    def unclipped_fraction(y: Pattern) -> jax.Array:
        amounts = _subtract(y, g)
        return (1 - divide(amounts[0], total(amounts))).sum()

    shape = dot(amounts, design(g, Water(), sites))
    return Solved(
        Abundances(light, single + double, divide(2 * double, single + 2 * double)),
        fitted=divide(scale, total(scale))[:, None] * shape,
        influence=measured * jax.grad(unclipped_fraction)(summed),
        weight=scale,
        dof=grand_total(measured) - total((scale > 0) * 1) - 2,
    )


def _subtract(y: Pattern, g: Pattern) -> list[jax.Array]:
    light = y[0] / g[0]
    single = jnp.maximum(y[2] - light * g[2], 0.0) / g[0]
    return [light, single, (y[4] - light * g[4] - single * g[2]) / g[0]]
