import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from o18jax.engine.devices import full_precision
from o18jax.engine.nnls import nnls

solve = jax.jit(nnls)
BATCH = 20


def problems(seed, unknowns, kind):
    random = np.random.default_rng(seed)
    columns, target = random.normal(size=(BATCH, 12, unknowns)), random.normal(size=(BATCH, 12))
    if kind == "positive":
        columns, target = np.abs(columns), np.abs(target)
    elif kind == "scaled":
        columns *= 10 ** random.uniform(-3, 3, (BATCH, 1, unknowns))
    elif kind == "on the edge":
        target = np.einsum("nkj,nj->nk", columns, random.integers(0, 2, (BATCH, unknowns)))
    elif kind == "no target":
        target *= 0
    elif kind == "zero column":
        columns[..., 0] = 0
    elif kind == "twin columns":
        columns[..., 1] = 2 * columns[..., 0]
    elif kind == "opposite columns":
        columns[..., 1] = -columns[..., 0]
    return columns, target


@given(
    st.integers(0, 2**32 - 1),
    st.integers(2, 4),
    st.sampled_from(
        [
            "plain",
            "positive",
            "scaled",
            "on the edge",
            "no target",
            "zero column",
            "twin columns",
            "opposite columns",
        ]
    ),
)
def test_it_finds_what_scipy_finds(seed, unknowns, kind):
    columns, target = problems(seed, unknowns, kind)
    with full_precision():
        x, optimal = solve(
            np.einsum("nka,nkb->abn", columns, columns), np.einsum("nka,nk->an", columns, target)
        )
    x, expected = (
        np.array(x).T,
        np.array([optimize.nnls(a, y)[0] for a, y in zip(columns, target, strict=True)]),
    )
    assert np.array(optimal).all()
    assert (x >= 0).all()
    if kind in ("twin columns", "opposite columns"):  # only the fitted values are unique
        np.testing.assert_allclose(columns @ x[..., None], columns @ expected[..., None], atol=1e-9)
    else:
        np.testing.assert_allclose(x, expected, atol=1e-9, rtol=1e-9)


def test_a_nan_problem_is_not_optimal_and_harms_no_other():
    gram, moment = np.eye(2)[..., None] * np.ones(2), np.array([[np.nan, 3.0], [1.0, -1.0]])
    with full_precision():
        x, optimal = solve(gram, moment)
    assert optimal.tolist() == [False, True]
    assert np.array(x)[:, 1].tolist() == [3, 0]
