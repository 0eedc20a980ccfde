"""From a model's numbers to the columns of ions.tsv, and the rules that give each row its status."""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from o18jax.chemistry.label import MOST_SITES
from o18jax.chemistry.sites import Sites
from o18jax.data.bounds import interval_reasons
from o18jax.data.clusters import Clusters, is_ambiguous
from o18jax.data.estimates import DISCOVERY_COLUMNS, ION_COLUMNS, RATIO_COLUMNS
from o18jax.data.labelling import site_counts
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, text_column
from o18jax.models.batch import Fit
from o18jax.models.extremes import is_featureless
from o18jax.models.intervals import fraction_of, ratio_of
from o18jax.models.quality import KL_LIMIT

LEAST_INCORPORATION = 0.4  # Eckel-Passow 2010
# A lower incorporation passes if the interval allows for it, and ratio_high / ratio_low is still this small.
_LEAST_IF_NARROW, _NARROW_INTERVAL = 0.3, 1.7
_WIDEST_RATIO = 1e9  # beyond it, the weaker channel is rounding error
_TRACE_OF_LABEL = 0.05  # share of the molecules


def ion_table(clusters: Clusters, fit: Fit, cut: Column, settings: FitSettings) -> Table:
    """The columns of ions.tsv. `cut` marks the clusters that `cut_off` finds."""
    if fit.sites.hides_heavy:
        fit = _without_phantom_heavy(fit, settings)
    ions, fraction = clusters.ions, fraction_of(fit.abundances)
    reasons = _reasons(clusters, fit, fraction, cut, settings)
    code = np.select(list(reasons.values()), list(range(len(reasons))), len(reasons))
    status = text_column([*reasons, Status.OK])[code]
    found = {"ratio": ratio_of(fraction), "heavy_fraction": fraction, "status": status}
    found |= fit.abundances._asdict() | fit.interval._asdict() | fit.quality._asdict() | fit.own_columns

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
        "log2_ratio_se": no_site | ~(found["log2_ratio_se"] < _WIDEST_RATIO),
    }
    for name in ("ratio", "ratio_low", "ratio_high"):
        unknown[name] = unknown[name] | ~((found[name] > 1 / _WIDEST_RATIO) & (found[name] < _WIDEST_RATIO))
    low, high, _ = fit.interval
    shares = settings.labelling.readout.shares(fraction, low, high)
    found, unknown = found | shares, unknown | dict.fromkeys(shares, no_site)
    absent, table = reasons[Status.NOT_FOUND], {name: ions[name] for name in ION_COLUMNS}
    for name in (*shares, *RATIO_COLUMNS, *fit.own_columns):
        table[name] = found[name]
        if found[name].dtype.kind == "f":
            table[name] = np.where(absent | unknown.get(name, False), np.nan, found[name])
    return table | {name: ions[name] for name in DISCOVERY_COLUMNS if name in ions}


def ratio_likelihood(table: Table, fit: Fit) -> RatioLikelihood:
    """Each ion's ratio likelihood: the model's own, or else the one that its interval implies."""
    implied = RatioLikelihood.from_table(table, fit.dof)
    if fit.likelihood is None:
        return implied
    phantom = table["heavy"] < fit.abundances.heavy  # the table has a bound where the model had an amount
    return fit.likelihood.replaced(phantom, implied).of_usable(table)


def cut_off(clusters: Clusters, sites: Sites) -> Column:
    """Whether a cluster's light or heavy form has no measured peak, as at the edge of the scan range."""
    cut = np.zeros(len(clusters), bool)
    if clusters.peaks <= sites.shift or np.isnan(clusters.heights.min(initial=0)):
        light, heavy = sites.compared
        beyond = next((start for start in sites.starts if start > heavy), None)
        for peaks in (clusters.heights[:, light : light + 2], clusters.heights[:, heavy:beyond]):
            measured = reduce(or_, (~np.isnan(peak) for peak in peaks.T), np.zeros(len(peaks), bool))
            cut |= clusters.spectra.reduce(np.add, measured) == 0
    return cut


def _without_phantom_heavy(fit: Fit, settings: FitSettings) -> Fit:
    """The fit with only the labelled molecules counted as heavy, where they are a mere trace.

    A trace of 18O at low incorporation would otherwise stand for any amount of heavy sample. The papers
    count likewise where a form's amount is zero.
    """
    (light, heavy, incorporation), (low, high, _), sites = fit.abundances, fit.interval, fit.sites.total
    labelled, whole = heavy * (1 - (1 - incorporation) ** sites), light + heavy
    # Free isotopic ratios can trade places with much more than a trace.
    unproven = (low <= 0) & (settings.isotopes == "free")
    faint = unproven | (labelled < _TRACE_OF_LABEL * whole)
    phantom = faint & (incorporation < LEAST_INCORPORATION)
    counted = fit.abundances._replace(
        light=np.where(phantom, whole - labelled, light), heavy=np.where(phantom, labelled, heavy)
    )
    # The bound is the most that could hide here if labelling had worked at all.
    fraction = fraction_of(counted)
    most = ratio_of((fraction + _TRACE_OF_LABEL) / (1 - (1 - LEAST_INCORPORATION) ** sites))
    loose = phantom & ~((high < most) & (high > ratio_of(fraction)))
    bounds = fit.interval._replace(
        ratio_low=np.where(phantom, 0.0, low), ratio_high=np.where(loose, most, high)
    )
    return replace(fit, abundances=counted, interval=bounds)


def _reasons(
    clusters: Clusters, fit: Fit, fraction: Column, cut: Column, settings: FitSettings
) -> dict[Status, Column]:
    """For each reason to distrust a ratio, the ions to which it applies. An ion's first is its status."""
    (low, high, _), ions, label = fit.interval, clusters.ions, settings.labelling
    sites = site_counts(ions, label, settings.enzyme)
    poor = fit.quality.ln_kl >= KL_LIMIT if fit.poor_fit is None else fit.poor_fit
    poor = poor | is_featureless(clusters)  # free isotopic ratios can follow even equal heights
    narrow = (high < _NARROW_INTERVAL * low) & fit.marginal  # in spite of the low incorporation
    least = np.where(narrow, _LEAST_IF_NARROW, LEAST_INCORPORATION)
    of_interval = interval_reasons(low, high, label.readout)
    at_an_end = ((fraction <= 0) | (fraction >= 1)) & (not label.readout.is_share)
    underdetermined = fit.quality.measured_peaks < len(fit.sites.states)
    misaligned = ~np.isin(ions.get("alignment", ""), ["", "clear"])
    in_doubt = cut | is_ambiguous(ions)
    return {
        Status.NOT_FOUND: (fit.quality.seen_peaks < 2) | ~np.isfinite(fraction) | (sites > MOST_SITES),
        Status.C_TERMINAL: (sites == 0) & (label.exchanging > 0 and not label.residues),
        Status.NO_SITE: sites == 0,
        # Odd isotopes are known from the sequence to bias the ratio, however well the peaks seem to fit.
        Status.POOR_FIT: (poor & settings.fitness_check) | ions["odd_isotopes"],
        Status.LIGHT_ONLY: of_interval[Status.LIGHT_ONLY] & ~in_doubt,
        Status.HEAVY_ONLY: of_interval[Status.HEAVY_ONLY] & ~in_doubt,
        Status.NOT_CONVERGED: np.zeros(len(low), bool) if fit.converged is None else ~fit.converged,
        Status.LOW_INCORPORATION: (fit.abundances.incorporation < least) & (fraction > 0),
        Status.IMPRECISE: of_interval[Status.IMPRECISE] | at_an_end | in_doubt | underdetermined | misaligned,
    }
