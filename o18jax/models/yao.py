"""Three peaks in turn (Yao 2001; with averagine, Johnson and Muddiman 2004).

    light = y0 / g0      single = (y2 - light g2) / g0      double = (y4 - light g4 - single g2) / g0

on heights summed over the spectra, and ratio = (single + double) / light.
"""

import jax
import jax.numpy as jnp

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.batching import Arrays, run_batched
from o18jax.engine.linalg import divide, dot, grand_total, total
from o18jax.models.batch import Fit, as_problems
from o18jax.models.intervals import interval
from o18jax.models.least_squares import Solved, Solver, measured_heights
from o18jax.models.states import Pattern, design


def fit(clusters: Clusters, sites: Sites, settings: FitSettings) -> Fit:
    problems, solver = as_problems(clusters, sites, settings), Solver(solve, sites)
    columns = run_batched(solver.kernel(), problems, settings.water, device=settings.device)
    return Fit(columns | interval(columns, solver.refit(settings.water), problems, settings), sites)


def solve(arrays: Arrays, _: Water, sites: Sites) -> Solved:
    g = arrays["pattern"]
    height, measured = measured_heights(arrays["height"])
    measured *= (measured[:, 0] * measured[:, 2] * measured[:, 4])[:, None]
    summed, scale = total(height * measured), total((height * measured)[:, 0:5:2], 1)
    light, single, double = amounts = [jnp.maximum(amount, 0.0) for amount in _subtract(summed, g)]

    def unclipped_fraction(y: Pattern) -> jax.Array:
        amounts = _subtract(y, g)
        return (1 - divide(amounts[0], total(amounts))).sum()

    shape = dot(amounts, design(g, Water(), sites))
    columns = {
        "light": light,
        "heavy": single + double,
        "incorporation": divide(2 * double, single + 2 * double),
    }
    return Solved(
        columns,
        fitted=divide(scale, total(scale))[:, None] * shape,
        influence=measured * jax.grad(unclipped_fraction)(summed),
        weight=scale,
        dof=grand_total(measured) - total((scale > 0) * 1) - 2,
    )


def _subtract(y: Pattern, g: Pattern) -> list[jax.Array]:
    light = y[0] / g[0]
    single = jnp.maximum(y[2] - light * g[2], 0.0) / g[0]
    return [light, single, (y[4] - light * g[4] - single * g[2]) / g[0]]
