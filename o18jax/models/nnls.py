"""One spectrum at a time (Eckel-Passow 2006; Mason 2007): y = b0 + W b, with b >= 0 and b0 free.

An ion's row combines the spectra's shares b / sum(b) by their precision, which goes with sum(b) squared.
"""

import jax
import jax.numpy as jnp

from o18jax.chemistry.label import Water
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.batching import Arrays, run_batched
from o18jax.engine.linalg import divide, dot, solve_unrolled, total
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Fit, as_problems
from o18jax.models.forms import design, fraction_gradient, normal_equations, sample_columns
from o18jax.models.intervals import interval
from o18jax.models.least_squares import Solved, kernel_of, measured_heights, refit_with

_PEAKS_FOR_INTERCEPT = 5
_PER_SPECTRUM = tuple(f"spectrum_{name}" for name in ("light", "heavy", "incorporation", "score"))


def fit(clusters: Clusters, settings: FitSettings) -> Fit:
    problems = as_problems(clusters, settings)
    columns = run_batched(kernel_of(solve, _PER_SPECTRUM), problems, settings.water, device=settings.device)
    spectrum_fits = {name.removeprefix("spectrum_"): columns.pop(name) for name in _PER_SPECTRUM}
    columns |= interval(columns, refit_with(solve, settings.water), problems, settings)
    return Fit(columns, spectrum_fits=spectrum_fits)


def solve(arrays: Arrays, water: Water) -> Solved:
    forms = design(arrays["pattern"], water)
    height, measured = measured_heights(arrays["height"])
    gram, moment = normal_equations([*forms, jnp.ones_like(forms[0])], height, measured)
    # The free intercept is eliminated, which centres the columns.
    count = gram[3][3]
    share = divide(1.0, jnp.where(count >= _PEAKS_FOR_INTERCEPT, count, 0.0))
    centred = [[gram[a][b] - gram[a][3] * gram[b][3] * share for b in range(3)] for a in range(3)]
    b, optimal = nnls(centred, [moment[a] - gram[a][3] * moment[3] * share for a in range(3)])
    intercept = (moment[3] - dot(gram[3][:3], b)) * share
    fitted = intercept[:, None] + dot([amount[:, None] for amount in b], forms)

    size = jnp.where(count >= 3, total(b), 0.0)
    share_of_row = divide(size, total(size**2))
    pooled = [total(share_of_row * amount) for amount in b]
    pull = [
        share_of_row * v for v in solve_unrolled(centred, [g + 0 * size for g in fraction_gradient(pooled)])
    ]
    pull, offset = jax.lax.optimization_barrier((pull, dot(pull, gram[3][:3]) * share))
    influence = measured * (dot([p[:, None] for p in pull], forms) - offset[:, None])

    each = sample_columns(b, 1.0, water)
    each["score"] = divide(
        jnp.sqrt(total(jax.lax.optimization_barrier(measured * (height - fitted) ** 2), 1)), moment[3]
    )
    columns = sample_columns(pooled, total(size), water) | {"converged": optimal.all(axis=0)}
    columns |= {f"spectrum_{name}": jnp.where(count >= 3, value, jnp.nan) for name, value in each.items()}
    shared_fit = intercept[:, None] + size[:, None] * dot(pooled, forms)
    dof = total(jnp.where(size > 0, count - 1 - (share > 0), 0)) - 2
    shared_fit, influence = jax.lax.optimization_barrier((shared_fit, influence))
    return Solved(columns, shared_fit, influence, size**2, dof)
