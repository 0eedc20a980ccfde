"""From a model's numbers to the columns of ions.tsv, and whether each ratio can be trusted."""

import numpy as np

from o18jax.chemistry.label import ENZYMES
from o18jax.data.estimates import DISCOVERY_COLUMNS, ION_COLUMNS, RATIO_COLUMNS
from o18jax.data.settings import FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, text_column
from o18jax.models.batch import Fit
from o18jax.models.intervals import fraction_of, ratio_of
from o18jax.models.quality import KL_LIMIT

LEAST_INCORPORATION = 0.4  # Eckel-Passow 2010
WIDEST_INTERVAL = 2.5  # ratio_high / ratio_low
ONE_CHANNEL_BOUND = 0.5  # a channel is absent only if it is known to be weaker than this against the other
_LEAST_IF_NARROW, _NARROW_INTERVAL = 0.3, 1.7
_WIDEST_RATIO = 1e9  # beyond it, the weaker channel is rounding error
_TRACE_OF_LABEL = 0.05  # share of the molecules


def ion_table(ions: Table, fit: Fit, settings: FitSettings) -> Table:
    found = _without_phantom_heavy(dict(fit.columns), settings)
    found["heavy_fraction"] = fraction_of(found)
    found["ratio"] = ratio_of(found["heavy_fraction"])
    reasons = _reasons(ions, found, settings, fit.marginal)
    code = np.select(list(reasons.values()), list(range(len(reasons))), len(reasons))
    status = text_column([*reasons, Status.OK])[code]

    # What is unknown is left empty: 0 and infinity are neither ratios nor bounds.
    light_only, heavy_only = (code == list(reasons).index(s) for s in (Status.LIGHT_ONLY, Status.HEAVY_ONLY))
    unknown = {
        "ratio_low": light_only,
        "ratio_high": heavy_only,
        "incorporation": light_only | ~(found["heavy"] > 0),
        "log2_ratio_se": ~np.isfinite(found["log2_ratio_se"]),
    }
    for name in ("ratio", "ratio_low", "ratio_high"):
        unknown[name] = unknown.get(name, False) | ~(
            (found[name] > 1 / _WIDEST_RATIO) & (found[name] < _WIDEST_RATIO)
        )
    absent, table = reasons[Status.NOT_FOUND], {name: ions[name] for name in ION_COLUMNS}
    found["status"] = status
    for name in (*RATIO_COLUMNS, *fit.own):
        table[name] = found[name]
        if found[name].dtype.kind == "f":
            table[name] = np.where(absent | unknown.get(name, False), np.nan, found[name])
    return table | {name: ions[name] for name in DISCOVERY_COLUMNS if name in ions}


def _without_phantom_heavy(found: Table, settings: FitSettings) -> Table:
    """A trace of 18O at low incorporation would stand for any amount of heavy sample. Only the labelled
    molecules are counted then, as the papers do where a form's amount is zero."""
    labelled = found["heavy"] * (1 - (1 - found["incorporation"]) ** 2)
    whole = found["light"] + found["heavy"]
    # Free isotopic ratios can trade places with much more than a trace.
    unproven = (found["ratio_low"] <= 0) & (settings.isotopes == "free")
    faint = unproven | (labelled < _TRACE_OF_LABEL * whole)
    phantom = faint & (found["incorporation"] < LEAST_INCORPORATION)
    if phantom.any():
        found["light"] = np.where(phantom, whole - labelled, found["light"])
        found["heavy"] = np.where(phantom, labelled, found["heavy"])
        found["ratio_low"] = np.where(phantom, 0.0, found["ratio_low"])
        # The bound is the most that could hide here if labelling had worked at all.
        most = ratio_of((fraction_of(found) + _TRACE_OF_LABEL) / (1 - (1 - LEAST_INCORPORATION) ** 2))
        loose = phantom & ~(
            (found["ratio_high"] < most) & (found["ratio_high"] > ratio_of(fraction_of(found)))
        )
        found["ratio_high"] = np.where(loose, most, found["ratio_high"])
    return found


def _reasons(ions: Table, found: Table, settings: FitSettings, marginal: bool) -> dict[Status, Column]:
    """Each reason to distrust a ratio. The first that holds is the status."""
    low, high, fraction = found["ratio_low"], found["ratio_high"], found["heavy_fraction"]
    nowhere = np.zeros(len(low), bool)
    # Without a sequence, a pair whose misfit nothing explains may be no peptide at all.
    stranger = found.get("unexplained", nowhere) & (ions["sequence"] == "") & (low > 0)
    poor = found.get("poor_fit", found["ln_kl"] >= KL_LIMIT) | stranger
    terminus = ions["terminus"].astype("U1")
    vouched = (high < _NARROW_INTERVAL * low) & marginal  # narrow in spite of the low incorporation
    least = np.where(vouched, _LEAST_IF_NARROW, LEAST_INCORPORATION)
    return {
        Status.NOT_FOUND: (found["seen_peaks"] < 2) | ~np.isfinite(fraction),
        Status.C_TERMINAL: ~np.isin(terminus, ["", *ENZYMES[settings.enzyme]]),
        Status.POOR_FIT: poor if settings.fitness_check else nowhere,
        Status.LIGHT_ONLY: (low <= 0) & (high < ONE_CHANNEL_BOUND),
        Status.HEAVY_ONLY: (high == np.inf) & (low > 1 / ONE_CHANNEL_BOUND),
        Status.NOT_CONVERGED: ~found.get("converged", ~nowhere),
        Status.LOW_INCORPORATION: (found["incorporation"] < least) & (fraction > 0),
        Status.IMPRECISE: ~((high < WIDEST_INTERVAL * low) & (fraction > 0) & (fraction < 1))
        | (found["measured_peaks"] < 3)
        | (~np.isin(ions["alignment"], ["", "clear"]) if "alignment" in ions else nowhere),
    }
