"""From a model's numbers to the columns of ions.tsv, and the rules that give each row its status."""

from functools import reduce
from operator import or_

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.bounds import interval_reasons, oxidised_columns
from o18jax.data.clusters import Clusters
from o18jax.data.estimates import DISCOVERY_COLUMNS, ION_COLUMNS, RATIO_COLUMNS
from o18jax.data.labelling import MOST_SITES, site_counts
from o18jax.data.likelihood import NORMAL_DOF, RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, text_column
from o18jax.models.batch import Fit
from o18jax.models.extremes import is_featureless
from o18jax.models.intervals import fraction_of, ratio_of
from o18jax.models.quality import KL_LIMIT

LEAST_INCORPORATION = 0.4  # Eckel-Passow 2010
_LEAST_IF_NARROW, _NARROW_INTERVAL = 0.3, 1.7
_WIDEST_RATIO = 1e9  # beyond it, the weaker channel is rounding error
_TRACE_OF_LABEL = 0.05  # share of the molecules


def ion_table(clusters: Clusters, fit: Fit, cut: Column, settings: FitSettings) -> Table:
    """`cut` is what `cut_off` gives."""
    ions, found = clusters.ions, fit.columns | {"cut_off": cut, "featureless": is_featureless(clusters)}
    if fit.sites.hides_heavy:
        found |= _without_phantom_heavy(found, fit.sites.total, settings)
    found["heavy_fraction"] = fraction_of(found)
    found["ratio"] = ratio_of(found["heavy_fraction"])
    reasons = _reasons(ions, found, settings, fit)
    code = np.select(list(reasons.values()), list(range(len(reasons))), len(reasons))
    found["status"] = text_column([*reasons, Status.OK])[code]

    # What is unknown is left empty: 0 and infinity are neither ratios nor bounds.
    light_only, heavy_only, no_site = (
        code == list(reasons).index(status)
        for status in (Status.LIGHT_ONLY, Status.HEAVY_ONLY, Status.NO_SITE)
    )
    unknown = {
        "ratio": no_site,
        "ratio_low": no_site | light_only,
        "ratio_high": no_site | heavy_only,
        "heavy_fraction": no_site,
        "incorporation": no_site | light_only | ~(found["heavy"] > 0),
        "log2_ratio_se": no_site | ~np.isfinite(found["log2_ratio_se"]),
    }
    for name in ("ratio", "ratio_low", "ratio_high"):
        unknown[name] = unknown[name] | ~((found[name] > 1 / _WIDEST_RATIO) & (found[name] < _WIDEST_RATIO))
    answer = (found[name] for name in ("heavy_fraction", "ratio_low", "ratio_high"))
    shares = oxidised_columns(*answer) if settings.labelling.oxidation else {}
    found, unknown = found | shares, unknown | dict.fromkeys(shares, no_site)
    absent, table = reasons[Status.NOT_FOUND], {name: ions[name] for name in ION_COLUMNS}
    for name in (*shares, *RATIO_COLUMNS, *fit.own):
        table[name] = found[name]
        if found[name].dtype.kind == "f":
            table[name] = np.where(absent | unknown.get(name, False), np.nan, found[name])
    return table | {name: ions[name] for name in DISCOVERY_COLUMNS if name in ions}


def ratio_likelihood(table: Table, fit: Fit) -> RatioLikelihood:
    """The model's own, or else the one that its interval implies."""
    implied = RatioLikelihood.from_table(table, fit.columns.get("dof", NORMAL_DOF))
    if fit.likelihood is None:
        return implied
    phantom = table["heavy"] < fit.columns["heavy"]  # the table has a bound where the model had an amount
    return fit.likelihood.replaced(phantom, implied).of_usable(table)


def cut_off(clusters: Clusters, sites: Sites) -> Column:
    """Where no peak of one form was measured, as at the edge of a scan's window."""
    cut = np.zeros(len(clusters), bool)
    if clusters.peaks <= sites.shift or np.isnan(clusters.heights.min(initial=0)):
        for peaks in (clusters.heights[:, :2], clusters.heights[:, sites.shift :]):
            measured = reduce(or_, (~np.isnan(peak) for peak in peaks.T), np.zeros(len(peaks), bool))
            cut |= clusters.spectra.reduce(np.add, measured) == 0
    return cut


def _without_phantom_heavy(found: Table, sites: int, settings: FitSettings) -> Table:
    """A trace of 18O at low incorporation would stand for any amount of heavy sample. Only the labelled
    molecules are counted then, as the papers do where a form's amount is zero."""
    labelled = found["heavy"] * (1 - (1 - found["incorporation"]) ** sites)
    whole = found["light"] + found["heavy"]
    # Free isotopic ratios can trade places with much more than a trace.
    unproven = (found["ratio_low"] <= 0) & (settings.isotopes == "free")
    faint = unproven | (labelled < _TRACE_OF_LABEL * whole)
    phantom = faint & (found["incorporation"] < LEAST_INCORPORATION)
    if not phantom.any():
        return {}
    counted = {
        "light": np.where(phantom, whole - labelled, found["light"]),
        "heavy": np.where(phantom, labelled, found["heavy"]),
        "ratio_low": np.where(phantom, 0.0, found["ratio_low"]),
    }
    # The bound is the most that could hide here if labelling had worked at all.
    fraction, high = fraction_of(counted), found["ratio_high"]
    most = ratio_of((fraction + _TRACE_OF_LABEL) / (1 - (1 - LEAST_INCORPORATION) ** sites))
    loose = phantom & ~((high < most) & (high > ratio_of(fraction)))
    return counted | {"ratio_high": np.where(loose, most, high)}


def _reasons(ions: Table, found: Table, settings: FitSettings, fit: Fit) -> dict[Status, Column]:
    """Each reason to distrust a ratio. The first that holds is the status."""
    low, high, fraction = found["ratio_low"], found["ratio_high"], found["heavy_fraction"]
    label, nowhere = settings.labelling, np.zeros(len(low), bool)
    sites = site_counts(ions, label, settings.enzyme)
    # Free isotopic ratios can follow even equal heights.
    poor = found.get("poor_fit", found["ln_kl"] >= KL_LIMIT) | found["featureless"]
    narrow = (high < _NARROW_INTERVAL * low) & fit.marginal  # in spite of the low incorporation
    least = np.where(narrow, _LEAST_IF_NARROW, LEAST_INCORPORATION)
    of_interval = interval_reasons(low, high, label.oxidation)
    at_an_end = ((fraction <= 0) | (fraction >= 1)) & (not label.oxidation)
    return {
        Status.NOT_FOUND: (found["seen_peaks"] < 2) | ~np.isfinite(fraction) | (sites > MOST_SITES),
        Status.C_TERMINAL: (sites == 0) & (not label.residues),
        Status.NO_SITE: sites == 0,
        # Odd isotopes are known from the sequence to bias the ratio, however well the peaks seem to fit.
        Status.POOR_FIT: (poor & settings.fitness_check) | ions["odd_isotopes"],
        Status.LIGHT_ONLY: of_interval[Status.LIGHT_ONLY] & ~found["cut_off"],
        Status.HEAVY_ONLY: of_interval[Status.HEAVY_ONLY] & ~found["cut_off"],
        Status.NOT_CONVERGED: ~found.get("converged", ~nowhere),
        Status.LOW_INCORPORATION: (found["incorporation"] < least) & (fraction > 0),
        Status.IMPRECISE: of_interval[Status.IMPRECISE]
        | at_an_end
        | found["cut_off"]
        | (found["measured_peaks"] < len(fit.sites.states))
        | ~np.isin(ions.get("alignment", ""), ["", "clear"]),
    }
