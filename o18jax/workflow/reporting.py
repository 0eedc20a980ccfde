"""Gathers what the report shows from results.h5, in bounded memory."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from o18jax.chemistry.label import form_amounts, form_patterns
from o18jax.data.estimates import Estimates
from o18jax.data.tables import Column
from o18jax.engine.progress import announce
from o18jax.formats.hdf5 import Store
from o18jax.report.overview import Overview
from o18jax.report.plotted import Plotted
from o18jax.workflow.aside import Aside, CrashError

_MOST_IONS = 50_000
_SLICES = 50
_MOST_PROTEIN_ROWS = 200_000


def fitted_parts(estimates: Estimates) -> Column:
    """The fitted cluster [ion, 18O atoms, peak], summed over its spectra."""
    peaks, ions = estimates.clusters.peaks, estimates.ions
    pattern = estimates.details.get(
        "pattern", estimates.clusters.patterns(estimates.settings.isotopes, peaks)
    )[:, :peaks]
    light, heavy, incorporation = (np.nan_to_num(ions[name]) for name in ("light", "heavy", "incorporation"))
    if estimates.settings.model == "yao":  # its heavy counts the labelled molecules alone
        amounts = [
            light,
            *(heavy * share / (2 - incorporation) for share in (2 - 2 * incorporation, incorporation)),
        ]
    else:
        amounts = form_amounts(light, heavy, np.where(np.isnan(ions["incorporation"]), 0.9, incorporation))
    return np.asarray(np.column_stack(amounts)[..., None] * form_patterns(np.nan_to_num(pattern)))


def overview_of(store: Store) -> Overview:
    """Counts are of all ions. A large job is drawn from slices spread evenly through it."""
    count, size = store.rows("ions"), _MOST_IONS // _SLICES
    if count <= _MOST_IONS:
        estimates = store.estimates()
    else:
        starts = np.linspace(0, count - size, _SLICES).astype(int)
        estimates = Estimates.concatenate([store.estimates(slice(start, start + size)) for start in starts])
    tables = {name: store.table(name) for name in ("runs", "comparisons") if name in store.file}
    tables["proteins"] = store.table("proteins", slice(_MOST_PROTEIN_ROWS))
    return Overview(
        estimates,
        fitted_parts(estimates),
        tables,
        status_counts(store, "ions"),
        status_counts(store, "proteins"),
    )


def status_counts(store: Store, table: str) -> Counter[str]:
    counts = Counter[str]()
    for start in range(0, store.rows(table), _MOST_IONS):
        counts.update(store.table(table, slice(start, start + _MOST_IONS), ("status",))["status"].tolist())
    return counts


def new_painter() -> Aside:
    """Loading Matplotlib and drawing take a second on one core, which a second process can hide."""
    return Aside("o18jax.report.plots")


def write_report(store: Store, path: Path, painter: Aside | None = None) -> None:
    from o18jax.report.page import render

    announce("Drawing the report")
    overview = overview_of(store)
    plotted = Plotted.of(overview.estimates, overview.tables)
    painted = painter.map(_draw, [plotted]) if painter else None

    def pictures() -> dict[str, dict[str, str]]:
        with suppress(CrashError):  # the results must not be lost with the painter
            if painted:
                return next(painted)
        return _draw(plotted)

    path.write_text(render(overview, pictures), encoding="utf-8", errors="replace")


def _draw(plotted: Plotted) -> dict[str, dict[str, str]]:
    from o18jax.report.plots import draw_all

    return draw_all(plotted)
